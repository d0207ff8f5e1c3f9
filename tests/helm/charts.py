"""Renders the charts, and the sets of values that the tests render them with."""

import json
import socket
import subprocess
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
HELMS = ["helm3", "helm4"]
OLDEST, NEWEST = "1.29", "1.37"

TOKENS = {"jwksUrl": "https://issuer.example/keys", "issuer": "https://issuer.example", "audience": "hub"}
OAUTH = {"tokenUrl": "https://issuer.example/token", "clientId": "sidecar", "scope": "fhircast/*.*"}
NATS = {"urls": ["nats://nats-0.example:4222", "nats://nats-1.example:4222"]}
UPSTREAM = {"url": "https://ris.example/fhircast", "tokenSecret": {"name": "ris"}}
ANONYMOUS = {"expose": True, "allowAnonymous": True}
CA = {"name": "ca"}

# Each is a chart and its values.
CASES = {
    "app": ("example-app", {}),
    "app-plain": ("example-app", {"fhircast": {"native": False, "http": ANONYMOUS, "profile": "ira"}}),
    "app-upstream": ("example-app", {"replicaCount": 3, "fhircast": {"upstream": UPSTREAM}}),
    "app-nats": ("example-app", {"replicaCount": 2, "fhircast": {"nats": NATS}}),
    "app-named-hubs": (
        "example-app",
        {
            "fhircast": {
                "upstream": {"url": "https://ris.example", "oauth": {**OAUTH, "clientSecret": {"name": "oauth"}}},
                "upstreams": {
                    "ehr": {"url": "https://ehr.example", "oauth": {**OAUTH, "keySecret": {"name": "key"}}},
                    "pacs.east": {**UPSTREAM, "caSecret": CA, "tlsSecret": "client", "topics": ["a$(B)"]},
                    "smart": {"url": "https://smart.example", "forwardAuthorization": True, "publishToTopic": True},
                },
                "settings": {"max-sessions": 1000000, "log-format": "json", "suspended-updates": False},
            }
        },
    ),
    "hub": ("fhircast-hub", {"fhircast": {"http": ANONYMOUS}}),
    "hub-nats": (
        "fhircast-hub",
        {
            "replicaCount": 3,
            "ingress": {"enabled": True, "host": "hub.example", "tlsSecret": "public", "className": "nginx"},
            "serviceMonitor": {"enabled": True},
            "fhircast": {
                "tokens": {**TOKENS, "caSecret": CA},
                "http": {"corsOrigins": ["https://a.example", "https://b.example"], "basePath": "/cast"},
                "nats": {**NATS, "prefix": "ward", "user": "hub", "passwordSecret": {"name": "nats"}},
            },
        },
    ),
    "hub-tls": (
        "fhircast-hub",
        {
            "fhircast": {
                "tokens": {**TOKENS, "jwksUrl": "", "jwksSecret": {"name": "keys"}},
                "http": {"tlsSecret": "served"},
                "grpc": {"expose": True, "tlsSecret": "served", "clientCaSecret": CA},
                "resources": {"limits": {"memory": "1.5Gi"}},
            }
        },
    ),
    "hub-platform": (
        "fhircast-hub",
        {
            "autoscaling": {"enabled": True},
            "commonLabels": {"team": "imaging"},
            "serviceAccountName": "default",
            "priorityClassName": "clinical",
            "podSecurityContext": {"fsGroup": 2000},
            "topologySpreadConstraints": [{"maxSkew": 2, "topologyKey": "zone", "whenUnsatisfiable": "DoNotSchedule"}],
            "extraVolumes": [{"name": "scratch", "emptyDir": {}}],
            "fhircast": {
                "image": {"digest": "sha256:" + "0" * 64},
                "extraVolumeMounts": [{"name": "scratch", "mountPath": "/scratch"}],
                "tokens": TOKENS,
                "http": {"allowedHosts": ["127.0.0.1"]},
                "grpc": {"expose": True, "tokens": True, "scopes": ["fhircast/*.read", "fhircast/SyncError.*"]},
                "nats": {**NATS, "maxBytes": "100MiB"},
                "inspector": {"enabled": True},
                "identifiers": {"mrnSystems": ["urn:oid:2.999.1"], "accessionSystems": ["urn:oid:2.999.2"]},
                "proxy": {"url": "http://proxy.example:3128", "noProxy": ["127.0.0.1"]},
            },
        },
    ),
    "app-bridges": (
        "example-app",
        {
            "replicaCount": 2,
            "fhircast": {"upstream": {**UPSTREAM, "topics": ["a"], "singleContext": True}, "nats": NATS},
        },
    ),
    "hub-upstream": ("fhircast-hub", {"replicaCount": 2, "fhircast": {"upstream": UPSTREAM, "grpc": ANONYMOUS}}),
}


def spare_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def helm(program, *arguments, values):
    command = [program, *map(str, arguments), "--values", "-"]
    return subprocess.run(
        command, check=False, input=json.dumps(values), capture_output=True, text=True, cwd=ROOT / "helm"
    )


def template(chart, values, program="helm4", kubernetes=NEWEST):
    return helm(program, "template", "ward", chart, "--kube-version", kubernetes, values=values)


def render(chart, values, program="helm4", kubernetes=NEWEST):
    result = template(chart, values, program, kubernetes)
    assert result.returncode == 0, result.stderr
    return [manifest for manifest in yaml.safe_load_all(result.stdout) if manifest]


def of_kind(manifests, kind):
    return [manifest for manifest in manifests if manifest["kind"] == kind]


def pod_of(manifests):
    return of_kind(manifests, "Deployment")[0]["spec"]["template"]["spec"]


def sidecar_of(manifests):
    pod = pod_of(manifests)
    [sidecar] = [it for it in (pod.get("initContainers") or []) + pod["containers"] if it["name"] == "fhircast"]
    return sidecar


def flags_of(manifests):
    return dict(argument.removeprefix("--").split("=", 1) for argument in sidecar_of(manifests)["args"])
