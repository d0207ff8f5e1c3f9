"""Adds a measurement to every report that is open, or opens, in FHIRCAST_TOPIC or else in any session.

pip install -r examples/python/requirements.txt
python -m grpc_tools.protoc -Iproto --python_out=examples/python --grpc_python_out=examples/python \
    proto/fhircast/v1/*.proto
python examples/python/measure.py
"""

import os
import time

from fhircast.v1 import finding_pb2, session_pb2
from fhircast.v1 import session_service_pb2 as api
from fhircast.v1.session_service_pb2_grpc import SessionServiceStub

import grpc

ID = "nodule-diameter"


def measure(sidecar: SessionServiceStub, topic: str, context: session_pb2.AnchorContext) -> None:
    if not context.anchor.startswith("DiagnosticReport/") or any(it.id == ID for it in context.content):
        return
    size = finding_pb2.Measurement(type=finding_pb2.MEASUREMENT_TYPE_DIAMETER, value=12, unit="mm")
    nodule = finding_pb2.Finding(id=ID, concept=finding_pb2.Concept(text="Nodule"), measurements=[size])
    update = api.UpdateContentRequest(
        topic=topic, anchor=context.anchor, version_id=context.version_id, findings=[nodule], merge=True
    )
    try:
        sidecar.UpdateContent(update, timeout=15)
        print("measured", context.anchor)
    except grpc.RpcError as error:
        if error.code() == grpc.StatusCode.UNAVAILABLE:
            raise  # The next snapshot shows whether it was applied.
        print("not measured:", error.details())


def follow(sidecar: SessionServiceStub) -> None:
    is_live, waiting = False, list[tuple[str, session_pb2.AnchorContext]]()
    topic, opens = os.environ.get("FHIRCAST_TOPIC"), ["DiagnosticReport-open"]
    for item in sidecar.Subscribe(api.SubscribeRequest(topic=topic, all_topics=None if topic else True, events=opens)):
        if item.HasField("snapshot"):
            waiting += [(item.snapshot.topic, context) for context in item.snapshot.contexts]
        elif item.HasField("event"):
            waiting.append((item.event.topic, item.event.open.context))
        elif not (is_live := item.status.state == api.STREAM_STATE_LIVE):
            waiting.clear()  # It is stale. Fresh snapshots come before the next LIVE.
        while is_live and waiting:
            measure(sidecar, *waiting.pop(0))


address = os.environ.get("FHIRCAST_ADDRESS", "127.0.0.1:50051")
# The authority is for a Unix socket, whose path is not a valid one.
options = [("grpc.max_receive_message_length", 64 << 20), ("grpc.default_authority", "localhost")]
channel = grpc.insecure_channel(address, options)
while True:
    try:
        print("waiting for reports from", address)
        follow(SessionServiceStub(channel))
    except grpc.RpcError as error:
        print("subscribing again:", error.details())
    time.sleep(1)
