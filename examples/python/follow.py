"""Follows the session named, and prints the current context and each finding as it comes."""

import os
import sys
import time

from fhircast.v1 import session_service_pb2 as api
from fhircast.v1.session_service_pb2_grpc import SessionServiceStub

import grpc

CANNOT_HEAL = {"INVALID_ARGUMENT", "PERMISSION_DENIED", "UNAUTHENTICATED", "FAILED_PRECONDITION", "UNIMPLEMENTED"}
# The authority is for a Unix socket, whose path is not a valid one.
OPTIONS = [("grpc.max_receive_message_length", 64 << 20), ("grpc.default_authority", "localhost")]
sidecar = SessionServiceStub(grpc.insecure_channel(os.environ.get("FHIRCAST_ADDRESS", "127.0.0.1:50051"), OPTIONS))

while True:
    try:
        for item in sidecar.Subscribe(api.SubscribeRequest(topic=sys.argv[1])):
            if item.HasField("snapshot"):
                print("current:", item.snapshot.current_anchor or "nothing", flush=True)
            elif item.HasField("event"):
                print(item.event.name, "- current:", item.event.current_anchor or "nothing", flush=True)
                for size in (it for put in item.event.update.puts for it in put.finding.measurements):
                    print("  ", size.concept.text, f"{size.comparator}{size.decimal}", size.unit, flush=True)
            elif item.status.state != api.STREAM_STATE_LIVE:
                print("all of that may be stale:", item.status.detail, flush=True)
    except grpc.RpcError as error:
        if error.code().name in CANNOT_HEAL:
            sys.exit(error.details())
        print("calling again:", error.details())
    time.sleep(1)
