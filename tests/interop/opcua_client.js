// Drives the gateway with node-opcua for test_opcua_node.py.
// Usage: node opcua_client.js SCENARIO URL FOLDER [USER PASSWORD]. Prints one JSON value a line.
// RENEW_EVERY_MS in the environment makes it renew its token early.
"use strict";

const path = require("node:path");
const readline = require("node:readline");
const ua = require("node-opcua");

const [scenario, url, folder, userName, password] = process.argv.slice(2);
const say = (value) => process.stdout.write(`RESULT ${JSON.stringify(value)}\n`);
const MANDATORY = "ns=0;i=78";

async function children(session, nodeId, referenceTypeId = "HierarchicalReferences", inverse = false) {
  const browseDirection = inverse ? ua.BrowseDirection.Inverse : ua.BrowseDirection.Forward;
  const request = { nodeId, referenceTypeId, browseDirection, includeSubtypes: true, resultMask: 63 };
  return (await ua.browseAll(session, request)).references;
}

async function typeId(session, uri, number) {
  return `ns=${(await session.readNamespaceArray()).indexOf(uri)};i=${number}`;
}

/** The objects of a type that are at most two steps below Objects. */
async function instancesOf(session, type) {
  const found = [];
  for (const folder of await children(session, "ns=0;i=85", "Organizes")) {
    const below = await children(session, folder.nodeId, "Organizes");
    found.push(...below.filter((child) => child.typeDefinition.toString() === type));
  }
  return found;
}

async function child(session, node, ...names) {
  for (const name of names) {
    node = (await children(session, node.nodeId)).find((reference) => reference.browseName.name === name);
  }
  return node;
}

/** Checks an instance against its type, the supertypes and its declarations, all the way down. */
async function checkMandatory(session, instance, declarations, trail, report) {
  const sources = [...declarations];
  for (let type = instance.typeDefinition; type && !type.isEmpty(); ) {
    sources.push(type);
    type = (await children(session, type, "HasSubtype", true))[0]?.nodeId;
  }
  const required = new Map();
  for (const source of sources) {
    for (const declared of await children(session, source, "Aggregates")) {
      const [rule] = await children(session, declared.nodeId, "HasModellingRule");
      const name = declared.browseName.toString();
      if (rule?.nodeId.toString() === MANDATORY) required.set(name, [...(required.get(name) ?? []), declared.nodeId]);
    }
  }
  const present = await children(session, instance.nodeId);
  for (const name of required.keys()) {
    report.checked += 1;
    if (!present.some((node) => node.browseName.toString() === name)) report.missing.push(`${trail}/${name}`);
  }
  for (const node of present) {
    const name = node.browseName.toString();
    await checkMandatory(session, node, required.get(name) ?? [], `${trail}/${name}`, report);
  }
}

async function machines(session) {
  const ws = await instancesOf(session, await typeId(session, "http://opcfoundation.org/UA/Weihenstephan/", 1000));
  const packml = await instancesOf(session, await typeId(session, "http://opcfoundation.org/UA/PackML/", 6));
  return { ws, packml };
}

async function subscribe(session, nodeId, onChange) {
  const subscription = await session.createSubscription2({
    requestedPublishingInterval: 50,
    requestedLifetimeCount: 6000,
    publishingEnabled: true,
  });
  const item = ua.ClientMonitoredItem.create(
    subscription,
    { nodeId, attributeId: ua.AttributeIds.Value },
    { samplingInterval: 0, queueSize: 1000 },
    ua.TimestampsToReturn.Both,
  );
  item.on("changed", onChange);
  return subscription;
}

const inputEnds = () => new Promise((resolve) => process.stdin.on("end", resolve).resume());

const scenarios = {
  async walk(session) {
    const { ws, packml } = await machines(session);
    const report = { machines: [...ws, ...packml].map((node) => node.browseName.name), checked: 0, missing: [] };
    for (const machine of [ws[0], packml[0]]) await checkMandatory(session, machine, [], "", report);
    const counts = await child(session, packml[0], "Admin", "ProdProcessedCount");
    report.count = (await session.read({ nodeId: counts.nodeId })).value.value[0].count;
    say(report);
  },

  /** Prints the state of each nested machine whenever one changes, until standard input ends. */
  async follow(session) {
    let node = await child(session, (await machines(session)).ws[0], "OperatingStates", "WS_Cur_State");
    const states = [];
    for (const [level, inner] of ["MachineState", "ExecuteState", "HeldState", undefined].entries()) {
      await subscribe(session, (await child(session, node, "CurrentState")).nodeId, (data) => {
        states[level] = data.value.value?.text ?? data.statusCode.name;
        say(states);
      });
      node = inner && (await child(session, node, inner));
    }
    await inputEnds();
  },

  /** Prints each value of a counter, each new state and each renewal of the token, until standard input ends. */
  async count(session, client) {
    client.on("security_token_renewed", () => say("renewed"));
    client.on("connection_reestablished", () => say("reconnected"));
    const subscription = await subscribe(session, "ns=2;s=filler.WS_Tot_Bottles", (data) => say(data.value.value));
    const filter = ua.constructEventFilter(["2:ToStateNumber"], ua.ofType("ns=2;i=1001"));
    const server = { nodeId: "i=2253", attributeId: ua.AttributeIds.EventNotifier };
    const events = await subscription.monitor(server, { filter, queueSize: 1000 }, ua.TimestampsToReturn.Both);
    events.on("changed", ([state]) => say({ state: state.value }));
    say("subscribed");
    await inputEnds();
  },

  /** Prints node-opcua's own alarm list whenever it changes, and acknowledges the alarm that a line of input names. */
  async alarms(session, client) {
    client.on("connection_reestablished", () => say({ reconnected: true }));
    const name = (alarm) => alarm.fields.conditionName.value;
    const row = ({ fields: it }) => [it.activeState.id.value, it.ackedState.id.value, it.comment.value.text ?? ""];
    let list;
    async function watch() {
      list = await ua.installAlarmMonitoring(session);
      list.on("alarmChanged", () => {
        const retained = list.alarms().filter((alarm) => alarm.getRetain());
        say({ alarms: Object.fromEntries(retained.map((alarm) => [name(alarm), row(alarm)])) });
      });
    }
    await watch();
    for await (const line of readline.createInterface({ input: process.stdin })) {
      if (line === "again") {
        await ua.uninstallAlarmMonitoring(session);
        await watch();
        say("again");
      } else if (line === "all") {
        await ua.acknowledgeAllConditions(session, "All seen");
        say("all");
      } else {
        const { conditionId, eventId } = list.alarms().find((alarm) => name(alarm) === line);
        say((await session.acknowledgeCondition(conditionId, eventId, "Seen")).name);
      }
    }
  },

  /** Prints the messages of the last hour's events of a machine. */
  async history(session) {
    const historyReadDetails = new ua.ReadEventDetails({
      startTime: new Date(Date.now() - 3600000),
      endTime: new Date(),
      filter: ua.constructEventFilter(["Message"], ua.ofType("ns=2;i=1003")),
    });
    const request = new ua.HistoryReadRequest({ historyReadDetails, nodesToRead: [{ nodeId: "ns=2;s=filler" }] });
    const [result] = (await session.historyRead(request)).results;
    say(result.historyData.events.map((event) => event.eventFields[0].value.text));
  },

  async write(session) {
    const value = { value: { dataType: ua.DataType.Float, value: 500 } };
    say((await session.write({ nodeId: "ns=2;s=filler.WS_Set_Mach_Spd", attributeId: 13, value })).name);
  },
};

async function main() {
  const clientCertificateManager = new ua.OPCUACertificateManager({
    rootFolder: path.join(folder, "node-pki"),
    automaticallyAcceptUnknownCertificate: true,
  });
  const client = ua.OPCUAClient.create({
    applicationName: "node-client",
    clientCertificateManager,
    securityMode: ua.MessageSecurityMode.SignAndEncrypt,
    securityPolicy: ua.SecurityPolicy.Aes256_Sha256_RsaPss,
    // The scenarios that outlast a broken link keep node-opcua's own timing. A proxy's address is in no endpoint.
    ...(["count", "alarms"].includes(scenario)
      ? { endpointMustExist: false, tokenRenewalInterval: Number(process.env.RENEW_EVERY_MS ?? 0) }
      : { connectionStrategy: { maxRetry: 0 }, defaultTransactionTimeout: 60000 }),
  });
  try {
    await client.connect(url);
    const identity = userName ? { type: ua.UserTokenType.UserName, userName, password } : undefined;
    const session = await client.createSession(identity);
    await scenarios[scenario](session, client);
    await session.close();
  } catch (error) {
    say({ error: error.message });
  }
  await client.disconnect();
}

// The certificate manager watches its folders, which would keep the process alive.
main().then(() => process.exit(0));
