"""A real Kubernetes API server and controller manager on loopback. There is no node, so no container runs."""

import json
import secrets
import ssl
import subprocess
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPException
from threading import Thread

from charts import spare_port

CONTROLLERS = "deployment,replicaset,disruption,garbagecollector,serviceaccount"


def until(condition, what):
    deadline = time.monotonic() + 90
    while True:
        with suppress(urllib.error.URLError, ConnectionError):
            if condition():
                return
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.05)


class Cluster:
    def __init__(self, folder):
        self.url, self.token = f"https://127.0.0.1:{spare_port()}", secrets.token_hex()
        self.key, self.certificate, self.config = folder / "key.pem", folder / "certificate.pem", folder / "kubeconfig"
        request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
        subprocess.run(
            [*request.split(), "-keyout", self.key, "-out", self.certificate], check=True, capture_output=True
        )
        config = {
            "clusters": [
                {"name": "test", "cluster": {"server": self.url, "certificate-authority": str(self.certificate)}}
            ],
            "users": [{"name": "test", "user": {"token": self.token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        self.config.touch(mode=0o600)
        self.config.write_text(json.dumps(config))
        trust = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=self.certificate))
        self.opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), trust)

    def open(self, path, method="GET", body=None):
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": kind}
        data = body and json.dumps(body).encode()
        return self.opener.open(urllib.request.Request(self.url + path, data, headers, method=method))

    def call(self, path, method="GET", body=None):
        with self.open(path, method, body) as reply:
            return json.load(reply)


@contextmanager
def running_cluster(folder):
    cluster, (clients, peers) = Cluster(folder), (f"http://127.0.0.1:{spare_port()}" for _ in range(2))
    (folder / "tokens.csv").write_text(f"{cluster.token},test,test,system:masters\n")
    with ExitStack() as running:

        def start(program, flags):
            log = running.enter_context((folder / f"{program}.log").open("w"))
            command = [program, *(f"--{name}={value}" for name, value in flags.items())]
            running.callback(running.enter_context(subprocess.Popen(command, stdout=log, stderr=log)).kill)

        listening = {"listen-client-urls": clients, "advertise-client-urls": clients, "listen-peer-urls": peers}
        advertised = {"initial-advertise-peer-urls": peers, "initial-cluster": f"default={peers}"}
        start("etcd", {"data-dir": folder / "etcd", **listening, **advertised})
        # Both would listen on every interface by default. A loopback address cannot be reconciled as an endpoint.
        api_server = {
            "etcd-servers": clients,
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "endpoint-reconciler-type": "none",
            "secure-port": cluster.url.rpartition(":")[2],
            "service-cluster-ip-range": "10.96.0.0/16",
            "cert-dir": folder,
            "tls-cert-file": cluster.certificate,
            "tls-private-key-file": cluster.key,
            "token-auth-file": folder / "tokens.csv",
            "anonymous-auth": "false",
            "authorization-mode": "RBAC",
            "service-account-issuer": cluster.url,
            "service-account-key-file": cluster.key,
            "service-account-signing-key-file": cluster.key,
        }
        start("kube-apiserver", api_server)
        until(lambda: cluster.open("/readyz").close() is None, f"the API server; see {folder}")
        controllers = {"kubeconfig": cluster.config, "controllers": CONTROLLERS, "kube-api-qps": 500}
        start("kube-controller-manager", {"secure-port": 0, "leader-elect": "false", **controllers})
        yield cluster


class Namespace:
    """It enforces the restricted Pod Security level, and notes each state that its pods pass through."""

    def __init__(self, cluster):
        self.cluster, self.name, self.states = cluster, f"test-{secrets.token_hex(4)}", []
        self.path = f"/api/v1/namespaces/{self.name}"
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        cluster.call("/api/v1/namespaces", "POST", {"metadata": {"name": self.name, "labels": labels}})
        until(lambda: self.all("serviceaccounts"), "the controller manager")
        Thread(
            target=self._watch, args=[cluster.open(f"{self.path}/pods?watch=1&resourceVersion=0")], daemon=True
        ).start()

    def all(self, kind):
        group = "/apis/apps/v1" if kind == "deployments" else "/api/v1"
        return self.cluster.call(f"{group}/namespaces/{self.name}/{kind}")["items"]

    def mark_ready(self, pods):
        """As a kubelet would, so that a rollout goes on."""
        status = {"status": {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}}
        for pod in pods:
            if pod["status"]["phase"] == "Pending":
                self.cluster.call(f"{self.path}/pods/{pod['metadata']['name']}/status", "PATCH", status)

    def _watch(self, events):
        pods = {}
        with suppress(OSError, HTTPException), events:
            for event in map(json.loads, events):
                pods[event["object"]["metadata"]["uid"]] = event["object"]
                if event["type"] == "DELETED":
                    del pods[event["object"]["metadata"]["uid"]]
                self.states.append(list(pods.values()))
