// An OPC 40600 filler, made with node-opcua from the official NodeSets. Arguments: a port and a folder for
// certificates. Each line of standard input is JSON, {"states": [outermost, ...]} or {"alarm": code}, and is
// answered with "ok".

import { createInterface } from "node:readline";
import { DataType, MessageSecurityMode, OPCUACertificateManager, OPCUAServer, SecurityPolicy } from "node-opcua";
import { nodesets } from "node-opcua-nodesets";

const [port, folder] = process.argv.slice(2);
const certificates = (name) => new OPCUACertificateManager({ rootFolder: `${folder}/${name}` });
const server = new OPCUAServer({
  host: "127.0.0.1",
  hostname: "127.0.0.1",
  port: Number(port),
  securityModes: [MessageSecurityMode.None],
  securityPolicies: [SecurityPolicy.None],
  serverCertificateManager: certificates("server"),
  userCertificateManager: certificates("users"),
  nodeset_filename: ["standard", "di", "ia", "machinery", "packML", "weihenstephan"].map((name) => nodesets[name]),
});
await server.initialize();

const space = server.engine.addressSpace;
const standard = space.getNamespaceIndex("http://opcfoundation.org/UA/Weihenstephan/");
const points = space.registerNamespace("http://weihenstephan-standards.com/WS/").index;
const machine = space.findObjectType("WSMachineType", standard).instantiate({
  browseName: "Filler",
  organizedBy: space.rootFolder.objects.getFolderElementByName("Machines"),
  optionals: ["Counters", "OperatingModes", "OperatingStates", "Alarms", "MeasuredValues", "Parameters"],
});

function add(type, group, name, number, options = {}) {
  const node = type.instantiate({
    browseName: { namespaceIndex: points, name },
    componentOf: machine.getChildByName(group),
    optionals: ["WSTagNumber"],
    ...options,
  });
  node.getChildByName("WSTagNumber").setValueFromSource({ dataType: DataType.UInt16, value: number });
  return node;
}

function variable(group, name, number, dataType, value, unit) {
  const type = space.findVariableType(unit ? "WSAnalogUnitType" : "WSBaseDataVariableType", standard);
  const node = add(type, group, name, number, { dataType });
  node.setValueFromSource({ dataType, value });
  node.accessLevel = node.userAccessLevel = 3;
  if (unit) {
    const units = space.constructExtensionObject(space.findDataType("EUInformation"), { displayName: unit });
    node.getChildByName("EngineeringUnits").setValueFromSource({ dataType: "ExtensionObject", value: units });
  }
}

variable("OperatingModes", "WS_Cur_Mode", 100, "Int32", 8);
variable("MeasuredValues", "WS_Cur_Mach_Spd", 401, "Float", 54000, "1/h");
variable("Counters", "WS_Tot_Containers", 50005, "UInt32", 41169, "piece");
variable("Parameters", "WS_Bottle_Type", 30003, "UInt32", 33);
// A vendor's tag under the number of the standard's WS_Tot_Rej.
variable("Counters", "KRO_Valve_Cycles", 50011, "UInt32", 777, "piece");
const alarm = add(space.findObjectType("WSAlarmType", standard), "Alarms", "WS_Not_Of_Fail_Code", 10000);

const packml = space.getNamespaceIndex("http://opcfoundation.org/UA/PackML/");
const base = add(space.findObjectType("WSBaseStateMachineType", standard), "OperatingStates", "WS_Cur_State", 300);
const running = base.getChildByName("MachineState");
space.deleteNode(running.getChildByName("ExecuteState"));
const execute = space.findObjectType("WSExecuteStateMachineType", standard).instantiate({
  browseName: { namespaceIndex: packml, name: "ExecuteState" },
  componentOf: running,
  optionals: ["HeldState", "SuspendedState"],
});

function enter(stateMachine, name) {
  let type = stateMachine.typeDefinitionObj;
  while (!type.getComponentByName(name)) type = type.subtypeOfObj;
  const current = stateMachine.getChildByName("CurrentState");
  current.getChildByName("Id").setValueFromSource({ dataType: "NodeId", value: type.getComponentByName(name).nodeId });
  current.setValueFromSource({ dataType: "LocalizedText", value: { text: "Zustand" } });
}

function obey({ states, alarm: code }) {
  const levels = [base, running, execute, execute.getChildByName(`${states?.[2]}State`)];
  states?.forEach((name, level) => enter(levels[level], name));
  if (code !== undefined) alarm.getChildByName("WSAlarmCode").setValueFromSource({ dataType: "UInt32", value: code });
}

obey({ states: ["Cleared", "Running", "Execute"], alarm: 0 });
await server.start();
console.log("ok");
for await (const line of createInterface({ input: process.stdin })) {
  obey(JSON.parse(line));
  console.log("ok");
}
await server.shutdown(0);
