"""Renders the charts, and the sets of values that the tests render them with."""

import json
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
                    "pacs.east": {**UPSTREAM, "caSecret": CA, "tlsSecret": "client", "events": ["Patient-open"]},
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
    "hub-upstream": ("fhircast-hub", {"replicaCount": 2, "fhircast": {"upstream": UPSTREAM, "grpc": ANONYMOUS}}),
}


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
