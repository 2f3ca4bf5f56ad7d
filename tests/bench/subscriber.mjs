// Subscribes to every tag of every machine, and for each line of input prints how many good changes have arrived.
// Usage: node subscriber.mjs URL MACHINES TAGS
import readline from "node:readline";
import { AttributeIds, OPCUAClient, TimestampsToReturn } from "node-opcua";

const [url, machines, tags] = process.argv.slice(2);
const client = OPCUAClient.create({ endpointMustExist: false, connectionStrategy: { maxRetry: 5 } });
await client.connect(url);
const session = await client.createSession();
const namespace = (await session.readNamespaceArray()).indexOf("urn:packgate");
const subscription = await session.createSubscription2({
  requestedPublishingInterval: 500,
  maxNotificationsPerPublish: 0,
  publishingEnabled: true,
});

let changes = 0;
for (let machine = 0; machine < Number(machines); machine++) {
  const items = Array.from({ length: Number(tags) }, (_, tag) => ({
    nodeId: `ns=${namespace};s=m${machine}.T${tag}`,
    attributeId: AttributeIds.Value,
  }));
  const parameters = { samplingInterval: 0, queueSize: 4 };
  const group = await subscription.monitorItems(items, parameters, TimestampsToReturn.Source);
  group.on("changed", (_item, value) => (changes += Number(value.statusCode.isGood())));
}
console.log("ready");
readline
  .createInterface({ input: process.stdin })
  .on("line", () => console.log(changes))
  .on("close", () => process.exit());
