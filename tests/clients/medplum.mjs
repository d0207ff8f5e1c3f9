// Drives a hub with Medplum's own FHIRcast client: node medplum.mjs PACKAGE HUB_URL
import assert from "node:assert/strict";

const [packageName, hubUrl] = process.argv.slice(2);
const { MedplumClient } = await import(packageName);
setTimeout(() => assert.fail("timed out"), 20_000).unref();

const topic = "medplum-topic";
const client = new MedplumClient({ baseUrl: new URL("/", hubUrl).href, fhircastHubUrl: hubUrl, accessToken: "unused" });
const events = ["DiagnosticReport-open", "DiagnosticReport-update", "DiagnosticReport-close", "syncerror"];
const subscription = await client.fhircastSubscribe(topic, events);
const connection = client.fhircastConnect(subscription);
const once = (type) => new Promise((resolve) => connection.addEventListener(type, resolve));
await once("connect");

const names = [];
async function publish(name, context, versionId) {
  const echo = once("message");
  await client.fhircastPublish(topic, name, context, versionId);
  const { event } = (await echo).payload;
  names.push(event["hub.event"]);
  return event;
}

const resources = [
  { key: "report", resource: { resourceType: "DiagnosticReport", id: "r1", status: "partial", code: {} } },
  { key: "study", resource: { resourceType: "ImagingStudy", id: "s1", status: "available", subject: {} } },
  { key: "patient", resource: { resourceType: "Patient", id: "p1" } },
];
const opened = await publish("DiagnosticReport-open", resources);

const entry = [{ request: { method: "PUT", url: "Observation/o1" }, resource: { resourceType: "Observation", id: "o1" } }];
const update = [
  { key: "report", reference: { reference: "DiagnosticReport/r1" } },
  { key: "updates", resource: { resourceType: "Bundle", id: "b1", type: "transaction", entry } },
];
const updated = await publish("DiagnosticReport-update", update, opened["context.versionId"]);
assert.equal(updated["context.priorVersionId"], opened["context.versionId"]);
await assert.rejects(client.fhircastPublish(topic, "DiagnosticReport-update", update, opened["context.versionId"]));

const current = await client.fhircastGetContext(topic);
assert.equal(current["context.versionId"], updated["context.versionId"]);
assert.equal(current.context.find(({ key }) => key === "content").resource.entry[0].resource.id, "o1");

const outcome = { resourceType: "OperationOutcome", id: "x", issue: [{ severity: "warning", code: "processing" }] };
await publish("syncerror", [{ key: "operationoutcome", resource: outcome }]);
await publish("DiagnosticReport-close", resources);

const disconnected = once("disconnect");
await client.fhircastUnsubscribe(subscription);
await disconnected;
console.log(names.join(" "));
