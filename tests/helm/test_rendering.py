"""What the charts render, as far as that can be checked without a cluster."""

import re
import shutil
import subprocess

import kubernetes_validate
import pytest
from charts import (
    ANONYMOUS,
    CASES,
    HELMS,
    NATS,
    NEWEST,
    OLDEST,
    ROOT,
    UPSTREAM,
    flags_of,
    helm,
    of_kind,
    pod_of,
    render,
    sidecar_of,
    template,
)

every_case = pytest.mark.parametrize("case", CASES)
both_helms = pytest.mark.parametrize("program", HELMS)


@every_case
@both_helms
def test_lint_passes(case, program):
    chart, values = CASES[case]
    result = helm(program, "lint", "--strict", "--with-subcharts", "--kube-version", NEWEST, chart, values=values)
    assert result.returncode == 0, result.stdout


@every_case
@pytest.mark.parametrize("kubernetes", [OLDEST, NEWEST])
def test_both_helms_render_the_same_valid_manifests(case, kubernetes):
    manifests, other = (render(*CASES[case], program, kubernetes) for program in HELMS)
    assert manifests == other
    for manifest in manifests:
        # It raises for a kind that it has no schema of.
        if manifest["kind"] != "ServiceMonitor":
            kubernetes_validate.validate(manifest, kubernetes, strict=True)


@every_case
def test_what_the_validator_misses(case):
    manifests = render(*CASES[case])
    pod, sidecar = pod_of(manifests), sidecar_of(manifests)
    assert all(it["restartPolicy"] == "Always" for it in pod.get("initContainers") or [])
    assert all("restartPolicy" not in it for it in pod["containers"])
    assert (sidecar in pod["containers"]) == (case == "app-plain" or case.startswith("hub"))
    names = [it["name"] for it in pod["containers"] + (pod["volumes"] or [])] + [
        m["metadata"]["name"] for m in manifests
    ]
    assert all(re.fullmatch("[a-z]([a-z0-9-]{0,61}[a-z0-9])?", name) for name in names)
    assert all(len(port["name"]) <= 15 for port in sidecar["ports"])
    assert [it["name"] for it in sidecar.get("volumeMounts", [])] == [it["name"] for it in pod["volumes"] or []]

    labels = of_kind(manifests, "Deployment")[0]["spec"]["template"]["metadata"]["labels"]
    exposed = [port[key] for port in sidecar["ports"] for key in ("name", "containerPort")]
    for service in of_kind(manifests, "Service"):
        assert service["spec"]["selector"].items() <= labels.items()
        assert all(port["targetPort"] in exposed for port in service["spec"]["ports"])


@every_case
def test_the_container_is_locked_down(case):
    sidecar = sidecar_of(render(*CASES[case]))
    security = sidecar["securityContext"]
    assert security["runAsNonRoot"] and security["readOnlyRootFilesystem"] and not security["allowPrivilegeEscalation"]
    assert (security["capabilities"], security["seccompProfile"]) == ({"drop": ["ALL"]}, {"type": "RuntimeDefault"})
    assert all(sidecar["resources"][kind].keys() == {"cpu", "memory"} for kind in ("requests", "limits"))


def test_by_default_only_the_admin_port_leaves_the_pod():
    flags = flags_of(render(*CASES["app"]))
    addresses = [flags[f"{listener}-addr"] for listener in ("http", "grpc", "admin")]
    assert addresses == ["127.0.0.1:8080", "127.0.0.1:50051", "0.0.0.0:9464"]


@pytest.mark.parametrize(
    ("limit", "budget"), [("256Mi", 2**27), ("1.5Gi", 3 * 2**28), ("2G", 10**9), (10**8, 5 * 10**7)]
)
def test_the_memory_budget_is_half_of_the_limit(limit, budget):
    manifests = render("example-app", {"fhircast": {"resources": {"limits": {"memory": limit}}}})
    assert flags_of(manifests)["max-total-bytes"] == str(budget)


def test_a_hub_in_memory_never_has_two_pods():
    def strategy(case):
        return of_kind(render(*CASES[case]), "Deployment")[0]["spec"]["strategy"]["type"]

    assert [strategy(case) for case in ("app", "hub", "hub-nats")] == ["Recreate", "Recreate", "RollingUpdate"]


def test_a_shared_hub_has_all_its_parts():
    manifests = render(*CASES["hub-nats"])
    [ingress], [monitor], [policy] = (of_kind(manifests, it) for it in ("Ingress", "ServiceMonitor", "NetworkPolicy"))
    assert flags_of(manifests)["public-url"] == "https://hub.example/cast"
    assert ingress["metadata"]["annotations"]["nginx.ingress.kubernetes.io/proxy-read-timeout"] == "3600"
    assert of_kind(manifests, "PodDisruptionBudget")[0]["spec"]["maxUnavailable"] == 1
    wanted = monitor["spec"]["selector"]["matchLabels"].items()
    [scraped] = [it for it in of_kind(manifests, "Service") if wanted <= it["metadata"]["labels"].items()]
    assert scraped["spec"]["ports"][0]["name"] == monitor["spec"]["endpoints"][0]["port"]
    assert {port["port"] for rule in policy["spec"]["ingress"] for port in rule["ports"]} == {8080, 9464}


def test_the_values_of_platform_teams_reach_their_places():
    manifests = render(*CASES["hub-platform"])
    [deployment], [scaler], pod = (
        of_kind(manifests, "Deployment"),
        of_kind(manifests, "HorizontalPodAutoscaler"),
        pod_of(manifests),
    )
    assert all(it["metadata"]["labels"]["team"] == "imaging" for it in [*manifests, deployment["spec"]["template"]])
    assert (
        scaler["spec"]["scaleTargetRef"]["name"] == deployment["metadata"]["name"]
        and "replicas" not in deployment["spec"]
    )
    assert (pod["serviceAccountName"], pod["priorityClassName"], pod["securityContext"]) == (
        "default",
        "clinical",
        {"fsGroup": 2000},
    )
    [spread] = pod["topologySpreadConstraints"]
    assert (spread["topologyKey"], spread["labelSelector"]) == ("zone", deployment["spec"]["selector"])
    assert sidecar_of(manifests)["image"] == "fhircast-sidecar:0.1.0@sha256:" + "0" * 64
    assert flags_of(manifests)["allowed-host"] == "127.0.0.1,ward-fhircast-hub.default.svc"


def test_bridges_get_nats_and_the_example_a_workers_scopes():
    flags = flags_of(render(*CASES["app-bridges"]))
    assert {"upstream", "upstream-topic", "upstream-single-context", "nats-url"} <= flags.keys()
    assert "update.write" in flags["grpc-scopes"] and "open.write" not in flags["grpc-scopes"]


def test_the_notes_print_the_grpcurl_command():
    chart, values = CASES["hub"]
    result = helm("helm4", "install", "ward", chart, "--dry-run=client", values=values)
    assert "grpcurl -plaintext 127.0.0.1:50051 fhircast.v1.SessionService/ListSessions" in result.stdout, result.stderr


@both_helms
@pytest.mark.parametrize("chart", ["example-app", "fhircast-hub"])
def test_every_unsafe_value_is_listed_at_once(program, chart):
    fhircast = {"http": {"expose": True}, "grpc": {"expose": True}, "settings": {"allow-anonymous": True}}
    result = template(chart, {"replicaCount": 2, "fhircast": fhircast}, program)
    problems = ["2 replicas", "FHIRcast is exposed", "gRPC is exposed", "settings.allow-anonymous"]
    assert result.returncode != 0 and all(problem in result.stderr for problem in problems), result.stderr


@pytest.mark.parametrize(
    ("fhircast", "problem"),
    [
        ({"maxPods": 4}, "4 replicas"),
        ({"nats": {"urls": ["nats://hub:password@nats.example"]}}, "holds a login"),
        ({"nats": {**NATS, "user": "hub"}}, "takes one login"),
        ({"tokens": {"jwksUrl": "https://issuer.example/keys"}}, "needs issuer"),
        ({"grpc": {"clientCaSecret": {"name": "ca"}}}, "needs fhircast.grpc.tlsSecret"),
        ({"upstreams": {"ris": {"oauth": {"clientId": "x"}}}}, "upstreams.ris.oauth needs"),
        ({"admin": {"port": 8080}}, "must differ"),
        ({"resources": {"limits": {"memory": "lots"}}}, "must be a size"),
        ({"grpc": {"tokens": True}}, "needs fhircast.tokens"),
        ({"grpc": {"scopes": ["open.read"]}}, "scopes"),
        ({"htp": ANONYMOUS}, "htp"),
    ],
)
def test_a_bad_value_is_named(fhircast, problem):
    result = template("example-app", {"fhircast": fhircast})
    assert result.returncode != 0 and problem in result.stderr, result.stderr


def test_before_1_29_the_sidecar_must_be_a_plain_container():
    assert "set fhircast.native to false" in template("example-app", {}, kubernetes="1.28").stderr
    assert not pod_of(render(*CASES["app-plain"], kubernetes="1.28"))["initContainers"]


@both_helms
def test_the_lines_on_the_deployment_page_add_the_sidecar_to_a_new_chart(program, tmp_path):
    dependency, pod = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/deployment.md").read_text(), re.DOTALL)[:2]
    shutil.copytree(ROOT / "helm/fhircast-sidecar", tmp_path / "fhircast-sidecar")
    (tmp_path / "mine/templates").mkdir(parents=True)
    (tmp_path / "mine/Chart.yaml").write_text(f"apiVersion: v2\nname: mine\nversion: 1.0.0\n{dependency}")
    (tmp_path / "mine/templates/deployment.yaml").write_text(pod)
    build = [program, "dependency", "build", tmp_path / "mine"]
    subprocess.run(build, check=True)
    assert sidecar_of(render(tmp_path / "mine", {}, program))["restartPolicy"] == "Always"
    assert "restartPolicy" not in sidecar_of(render(tmp_path / "mine", {"fhircast": {"native": False}}, program))
    [deployment] = render(tmp_path / "mine", {"fhircast": {"upstreams": {"ris": UPSTREAM}}}, program)
    assert deployment["spec"]["strategy"] == {"type": "Recreate"} and "configMap" not in str(deployment)
    assert "2 replicas" in template(tmp_path / "mine", {"replicaCount": 2}, program).stderr

    chart = tmp_path / "mine/Chart.yaml"
    chart.write_text(chart.read_text().replace("alias: fhircast", ""))
    assert "the alias" in template(tmp_path / "mine", {"fhircast": {"native": False}}, program).stderr
