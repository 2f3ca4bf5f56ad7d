// Our own short baseline: a plain bridge from Modbus (jsmodbus) to OPC UA (node-opcua), as one would first write it.
// Usage: node bridge.mjs OPCUA_PORT REGISTERS MODBUS_PORT...
import net from "node:net";
import modbus from "jsmodbus";
import { DataType, MessageSecurityMode, OPCUAServer, SecurityPolicy } from "node-opcua";

const [port, registers, ...devices] = process.argv.slice(2).map(Number);
const server = new OPCUAServer({
  port,
  host: "127.0.0.1",
  hostname: "127.0.0.1",
  securityModes: [MessageSecurityMode.None],
  securityPolicies: [SecurityPolicy.None],
  serverCapabilities: { maxMonitoredItemsPerSubscription: 100_000 },
});
await server.initialize();
const space = server.engine.addressSpace;
if (!space) throw new Error("no address space");
const namespace = space.registerNamespace("urn:packgate");

devices.forEach((devicePort, device) => {
  const parent = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: `m${device}` });
  const variables = Array.from({ length: registers }, (_, tag) =>
    namespace.addVariable({
      componentOf: parent,
      nodeId: `s=m${device}.T${tag}`,
      browseName: `T${tag}`,
      dataType: "UInt32",
      minimumSamplingInterval: 0,
    }),
  );
  const socket = new net.Socket();
  const client = new modbus.client.TCP(socket, 1, 30_000);
  const poll = async () => {
    for (let address = 0; address < registers; address += 125) {
      const { response } = await client.readHoldingRegisters(address, Math.min(125, registers - address));
      response.body.valuesAsArray.forEach((value, offset) => {
        variables[address + offset].setValueFromSource({ dataType: DataType.UInt32, value });
      });
    }
  };
  socket.connect(devicePort, "127.0.0.1", () => setInterval(poll, 1000));
});
await server.start();
console.log("ready");
