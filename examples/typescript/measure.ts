// Adds a measurement to every report that is open, or opens, in FHIRCAST_TOPIC or else in any session.
//
//   cd examples/typescript && npm ci && npm run stubs && npx tsx measure.ts

import { setTimeout } from "node:timers/promises";
import { promisify } from "node:util";
import { credentials, loadPackageDefinition, status, type ServiceError } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import type { AnchorContext__Output as Context } from "./stubs/fhircast/v1/AnchorContext";
import type { SubscribeResponse__Output as Item } from "./stubs/fhircast/v1/SubscribeResponse";
import type { ProtoGrpcType } from "./stubs/session_service";

const id = "nodule-diameter";

const options = { includeDirs: [`${import.meta.dirname}/../../proto`], defaults: true, enums: String };
const api = loadPackageDefinition(loadSync("fhircast/v1/session_service.proto", options)) as unknown as ProtoGrpcType;
const address = process.env.FHIRCAST_ADDRESS ?? "127.0.0.1:50051";
const limits = { "grpc.max_receive_message_length": 64 << 20 };
const sidecar = new api.fhircast.v1.SessionService(address, credentials.createInsecure(), limits);
const updateContent = promisify(sidecar.updateContent.bind(sidecar));

async function measure(topic: string, { anchor, versionId, content }: Context): Promise<void> {
  if (!anchor.startsWith("DiagnosticReport/") || content.some((it) => it.id === id)) return;
  const size = { type: "MEASUREMENT_TYPE_DIAMETER", value: 12, unit: "mm" } as const;
  const findings = [{ id, concept: { text: "Nodule" }, measurements: [size] }];
  try {
    await updateContent({ topic, anchor, versionId, findings, merge: true });
    console.log("measured", anchor);
  } catch (caught) {
    const error = caught as ServiceError;
    if (error.code === status.UNAVAILABLE) throw error; // The next snapshot shows whether it was applied.
    console.log("not measured:", error.details);
  }
}

async function follow(items: AsyncIterable<Item>): Promise<void> {
  let isLive = false;
  let waiting: [string, Context][] = [];
  for await (const { snapshot, event, status } of items) {
    for (const context of snapshot?.contexts ?? []) waiting.push([snapshot!.topic, context]);
    if (event?.open?.context) waiting.push([event.topic, event.open.context]);
    if (status) isLive = status.state === "STREAM_STATE_LIVE";
    if (status && !isLive) waiting = []; // It is stale. Fresh snapshots come before the next LIVE.
    if (isLive) for (const [topic, context] of waiting.splice(0)) await measure(topic, context);
  }
}

for (;;) {
  console.log("waiting for reports from", address);
  const topic = process.env.FHIRCAST_TOPIC;
  const stream = sidecar.subscribe({ ...(topic ? { topic } : { allTopics: true }), events: ["DiagnosticReport-open"] });
  await follow(stream).catch((error: ServiceError) => console.log("subscribing again:", error.details));
  stream.cancel();
  await setTimeout(1000);
}
