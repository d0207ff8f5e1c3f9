"""Installs, upgrades, rolls back and uninstalls the charts on a real API server."""

import io
import itertools
import json
import os
import subprocess
import tarfile

import pytest
from charts import ANONYMOUS, CASES, HELMS, NATS, ROOT, UPSTREAM

from cluster import Namespace, running_cluster, until

MODES = {
    "memory": {"fhircast": {"http": ANONYMOUS}},
    "nats": {"replicaCount": 3, "fhircast": {"http": ANONYMOUS, "nats": NATS}},
    "bridge": {"replicaCount": 2, "fhircast": {"upstream": UPSTREAM, "grpc": ANONYMOUS}},
}
both_charts = pytest.mark.parametrize("chart", ["example-app", "fhircast-hub"])
both_helms = pytest.mark.parametrize("program", HELMS)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def released_charts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    archive = subprocess.check_output(["git", "archive", os.environ["FHIRCAST_RELEASE"], "helm"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder)
    return folder / "helm"


def mode_of(pod):
    text = json.dumps(pod["spec"])
    return "bridge" if "--upstream=" in text else "nats" if "--nats-url=" in text else "memory"


def is_selected(pod, service):
    return service["spec"]["selector"].items() <= pod["metadata"]["labels"].items()


class Release:
    def __init__(self, cluster, program):
        self.namespace, self.program = Namespace(cluster), program

    def helm(self, *arguments, values=None):
        config = self.namespace.cluster.config
        command = [self.program, *arguments, "--kubeconfig", config, "--namespace", self.namespace.name]
        homes = dict.fromkeys(["HOME", "KUBECACHEDIR"], str(config.parent))
        options = {"env": {"PATH": os.environ["PATH"], **homes}, "capture_output": True, "text": True}
        result = subprocess.run(
            command + (["--values", "-"] if values else []), check=False, input=json.dumps(values), **options
        )
        assert result.returncode == 0, result.stderr

    def apply(self, chart, mode, *flags, **more):
        self.helm(
            "upgrade",
            "--install",
            "ward",
            chart,
            *flags,
            values={**MODES[mode], "fhircast": MODES[mode]["fhircast"] | more},
        )
        self.settle(mode)

    def roll_back(self, mode):
        self.helm("rollback", "ward")
        self.settle(mode)

    def settle(self, mode):
        """Waits until it has its pods, all ready and in this mode. At no time may a Service have pods of another."""

        def has_rolled_out():
            deployments, pods = self.namespace.all("deployments"), self.namespace.all("pods")
            for service in self.namespace.all("services"):
                assert "fhircast-mode" not in service["spec"]["selector"] or all(
                    mode_of(it) == mode for it in pods if is_selected(it, service)
                )
            self.namespace.mark_ready(pods)
            [deployment], count = deployments, MODES[mode].get("replicaCount", 1)
            status = deployment["status"]
            is_done = status.get("observedGeneration") == deployment["metadata"]["generation"]
            is_done &= status.get("updatedReplicas") == status.get("readyReplicas") == count
            return is_done and list(map(mode_of, pods)) == [mode] * count

        until(has_rolled_out, f"the pods of {mode}")
        services = self.namespace.all("services")
        assert services and all(is_selected(pod, it) for pod in self.namespace.all("pods") for it in services)

    def finish(self):
        self.helm("uninstall", "ward")
        until(lambda: not any(map(self.namespace.all, ["pods", "deployments", "services"])), "everything to go")
        counts = [list(map(mode_of, pods)).count("memory") for pods in self.namespace.states]
        assert counts and max(counts) <= 1, "there were two hubs in memory"


@both_charts
@both_helms
def test_every_change_of_mode_and_its_rollback(cluster, program, chart):
    release, path = Release(cluster, program), ROOT / "helm" / chart
    for before in MODES:
        release.apply(path, before)
        for after in MODES:
            release.apply(path, after, profile="ira")
            release.roll_back(before)
    release.finish()


@both_charts
@both_helms
def test_an_upgrade_from_the_released_chart(cluster, released_charts, program, chart):
    for before, after in itertools.product(["memory", "nats"], repeat=2):
        release = Release(cluster, program)
        # The released example's own container does not meet the restricted level.
        relaxed = {"metadata": {"labels": {"pod-security.kubernetes.io/enforce": "baseline"}}}
        if chart == "example-app":
            cluster.call(release.namespace.path, "PATCH", relaxed)
        release.apply(released_charts / chart, before)
        [was] = release.namespace.all("deployments")
        release.apply(ROOT / "helm" / chart, after, *(["--reuse-values"] if before == after else []))
        [now] = release.namespace.all("deployments")
        # The same Deployment replaces its pods one by one.
        assert (now["metadata"]["uid"] == was["metadata"]["uid"]) == (before == after)
        release.roll_back(before)
        release.finish()


def test_a_hub_in_memory_is_not_multiplied_while_nats_is_out_of_reach(cluster):
    release, path = Release(cluster, "helm4"), ROOT / "helm/fhircast-hub"
    release.apply(path, "memory")
    release.helm("upgrade", "ward", path, values=MODES["nats"])
    until(lambda: list(map(mode_of, release.namespace.all("pods"))) == ["nats"] * 3, "three pods that never get ready")
    release.finish()


def test_the_api_server_admits_every_case(cluster):
    cluster.call(
        "/apis/scheduling.k8s.io/v1/priorityclasses", "POST", {"metadata": {"name": "clinical"}, "value": 1000}
    )
    for case, (chart, values) in CASES.items():
        release = Release(cluster, "helm4")
        without_the_operator = {name: value for name, value in values.items() if name != "serviceMonitor"}
        release.helm("install", "ward", ROOT / "helm" / chart, values=without_the_operator)
        until(lambda namespace=release.namespace: namespace.all("pods"), f"a pod of {case}")
        release.finish()
