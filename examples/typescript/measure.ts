// Adds a measurement to every report. Run as many copies as you like, in this folder:
//
//   npm ci && npm run stubs && npx tsx measure.ts

import { setTimeout } from "node:timers/promises";
import { promisify } from "node:util";
import { credentials, loadPackageDefinition, status, type ServiceError } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import type { Finding } from "./stubs/fhircast/v1/Finding";
import type { WorkResponse__Output as Item } from "./stubs/fhircast/v1/WorkResponse";
import type { WorkTask__Output as Task } from "./stubs/fhircast/v1/WorkTask";
import type { ProtoGrpcType } from "./stubs/work_service";

const includeDirs = ["proto", "../../proto"].map((it) => `${import.meta.dirname}/${it}`);
const protos = loadSync("fhircast/v1/work_service.proto", { includeDirs, defaults: true, enums: String });
const { WorkService } = (loadPackageDefinition(protos) as unknown as ProtoGrpcType).fhircast.v1;
const address = process.env.FHIRCAST_ADDRESS ?? "127.0.0.1:50051";
const sidecar = new WorkService(address, credentials.createInsecure(), { "grpc.max_receive_message_length": 64 << 20 });
const finishTask = promisify(sidecar.finishTask.bind(sidecar));
const cannotHeal = ["INVALID_ARGUMENT", "PERMISSION_DENIED", "UNAUTHENTICATED", "FAILED_PRECONDITION", "UNIMPLEMENTED"];

/** Your analysis goes here. The task has the patient, the studies and what has been found so far. */
const analyse: (task: Task) => Promise<Finding[]> = () => {
  const size = { type: "MEASUREMENT_TYPE_DIAMETER", value: 12, unit: "mm" } as const;
  return Promise.resolve([{ concept: { text: "Nodule" }, measurements: [size] }]);
};

async function handle(task: Task): Promise<void> {
  try {
    console.log((await finishTask({ taskId: task.id, findings: await analyse(task) }))?.outcome);
  } catch (error) {
    console.log("giving a task back:", String(error));
    sidecar.releaseTask({ taskId: task.id }, () => {});
  }
}

for (;;) {
  try {
    for await (const item of sidecar.work({ group: "measure", maxTasks: 4 }) as AsyncIterable<Item>) {
      if (item.task) void handle(item.task);
      if (item.status) console.log(item.status.state, item.status.detail);
    }
  } catch (caught) {
    const error = caught as ServiceError;
    if (cannotHeal.includes(status[error.code])) throw error;
    console.log("calling again:", error.details);
  }
  await setTimeout(1000);
}
