"""Saves every report that ends as a JSON file in the folder named. Run as many copies as you like."""

import hashlib
import os
import sys
import tempfile
import time
from pathlib import Path

from fhircast.v1 import work_service_pb2 as api
from fhircast.v1.work_service_pb2_grpc import WorkServiceStub
from google.protobuf.json_format import MessageToJson

import grpc

CANNOT_HEAL = {"INVALID_ARGUMENT", "PERMISSION_DENIED", "UNAUTHENTICATED", "FAILED_PRECONDITION", "UNIMPLEMENTED"}
# The authority is for a Unix socket, whose path is not a valid one.
OPTIONS = [("grpc.max_receive_message_length", 64 << 20), ("grpc.default_authority", "localhost")]
sidecar = WorkServiceStub(grpc.insecure_channel(os.environ.get("FHIRCAST_ADDRESS", "127.0.0.1:50051"), OPTIONS))


def archive(task: api.WorkTask, folder: Path) -> None:
    """A task may come twice, so it gets the same file each time. That is whole, and on disk, before the task ends."""
    text = MessageToJson(task.context).encode()
    with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    kind = "closed" if task.kind == api.TASK_KIND_CLOSED else "abandoned"
    os.replace(file.name, folder / f"{kind}-{hashlib.sha256(text).hexdigest()}.json")


folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
while True:
    try:
        for item in sidecar.Work(api.WorkRequest(group="archive", events=["DiagnosticReport-close"], max_tasks=4)):
            if item.HasField("task"):
                archive(item.task, folder)
                sidecar.FinishTask(api.FinishTaskRequest(task_id=item.task.id), timeout=30)
            elif item.HasField("status"):
                print(item.status, flush=True)
    except grpc.RpcError as error:
        if error.code().name in CANNOT_HEAL:
            sys.exit(error.details())
        print("calling again:", error.details())
    time.sleep(1)
