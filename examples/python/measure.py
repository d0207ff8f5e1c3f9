"""Adds a measurement to every report. Run as many copies as you like. README.md says how."""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from fhircast.v1 import work_service_pb2 as api
from fhircast.v1.finding_pb2 import MEASUREMENT_TYPE_DIAMETER, Concept, Finding, Measurement
from fhircast.v1.work_service_pb2_grpc import WorkServiceStub

import grpc

CANNOT_HEAL = {"INVALID_ARGUMENT", "PERMISSION_DENIED", "UNAUTHENTICATED", "FAILED_PRECONDITION", "UNIMPLEMENTED"}
# The authority is for a Unix socket, whose path is not a valid one.
OPTIONS = [("grpc.max_receive_message_length", 64 << 20), ("grpc.default_authority", "localhost")]
sidecar = WorkServiceStub(grpc.insecure_channel(os.environ.get("FHIRCAST_ADDRESS", "127.0.0.1:50051"), OPTIONS))


def analyse(task: api.WorkTask) -> list[Finding]:
    """Your analysis goes here. The task has the patient, the studies and what has been found so far."""
    size = Measurement(type=MEASUREMENT_TYPE_DIAMETER, value=12, unit="mm")
    return [Finding(concept=Concept(text="Nodule"), measurements=[size])]


def handle(task: api.WorkTask) -> None:
    try:
        answer = sidecar.FinishTask(api.FinishTaskRequest(task_id=task.id, findings=analyse(task)), timeout=30)
        print(api.TaskOutcome.Name(answer.outcome))
    except Exception as error:  # noqa: BLE001 - whatever went wrong, another copy may do better
        print("giving a task back:", error)
        sidecar.ReleaseTask(api.ReleaseTaskRequest(task_id=task.id), timeout=30)


pool = ThreadPoolExecutor(4)
while True:
    try:
        for item in sidecar.Work(api.WorkRequest(group="measure", max_tasks=4)):
            if item.HasField("task"):
                pool.submit(handle, item.task)
            elif item.HasField("status"):
                print(item.status, flush=True)
    except grpc.RpcError as error:
        if error.code().name in CANNOT_HEAL:
            sys.exit(error.details())
        print("calling again:", error.details())
    time.sleep(1)
