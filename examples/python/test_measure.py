"""Tests `measure.py` against the real sidecar, which must be on PATH. Run it with pytest."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import pytest
from fhircast.v1 import session_service_pb2 as api
from fhircast.v1.resource_pb2 import DiagnosticReport, Patient
from fhircast.v1.session_pb2 import ContextResources
from fhircast.v1.session_service_pb2_grpc import SessionServiceStub

import grpc

REPORT = ContextResources(patient=Patient(id="p1", mrn="1"), report=DiagnosticReport(id="r1", accession_number="A1"))


@pytest.fixture
def sidecar() -> Iterator[SessionServiceStub]:
    """A new sidecar on free ports, with the service beside it."""
    flags = [f"--{listener}-addr=127.0.0.1:0" for listener in ("http", "grpc", "admin")]
    with subprocess.Popen(["fhircast-sidecar", *flags], stdout=subprocess.PIPE, text=True) as hub:
        address = next(line.split()[1] for line in hub.stdout or [] if line.startswith("gRPC"))
        command = [sys.executable, str(Path(__file__).with_name("measure.py"))]
        with subprocess.Popen(command, env={**os.environ, "FHIRCAST_ADDRESS": address}) as service:
            yield SessionServiceStub(grpc.insecure_channel(address))
            service.terminate()
        hub.terminate()


def test_it_adds_a_nodule(sidecar: SessionServiceStub) -> None:
    stream = sidecar.Subscribe(api.SubscribeRequest(topic="test"), timeout=30)
    next(stream)
    sidecar.OpenContext(api.OpenContextRequest(topic="test", resources=REPORT))
    finding = next(put.finding for item in stream for put in item.event.update.puts)
    assert finding.concept.text == "Nodule"
