"""Starts the real binary as a kubelet would start the rendered container, but on loopback."""

import json
import os
import re
import subprocess
import time
import urllib.error
import urllib.request
from contextlib import ExitStack
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from threading import Thread

import pytest
from charts import CASES, ROOT, TOKENS, of_kind, pod_of, render, sidecar_of, spare_port

BINARY = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "debug/fhircast-sidecar"
# The public half of the example key in RFC 8037.
KEY = {"kty": "OKP", "crv": "Ed25519", "x": "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"}
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.fixture(scope="module")
def secrets(tmp_path_factory):
    """What any Secret holds under each key."""
    folder = tmp_path_factory.mktemp("secrets")
    request = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-384 -nodes -subj /CN=test -keyout key -out cert"
    )
    subprocess.run(request.split(), cwd=folder, check=True, capture_output=True)
    key, certificate = (folder / "key").read_text(), (folder / "cert").read_text()
    words = dict.fromkeys(["token", "password", "client-secret"], "hunter2")
    pems = {"tls.key": key, "key.pem": key, "tls.crt": certificate, "ca.crt": certificate}
    return {**words, **pems, "jwks.json": json.dumps({"keys": [KEY]})}


@pytest.fixture(scope="module")
def keys_url(secrets, tmp_path_factory):
    folder = tmp_path_factory.mktemp("issuer")
    (folder / "keys").write_text(secrets["jwks.json"])
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}/keys"
        server.shutdown()


def mount(manifests, secrets, folder):
    """Lays the pod's volume out in `folder`, and returns the container's arguments and variables."""
    sidecar = sidecar_of(manifests)
    for volume in pod_of(manifests)["volumes"] or []:
        for source in volume.get("projected", {}).get("sources", []):
            for item in source["secret"]["items"]:
                (folder / item["path"]).parent.mkdir(parents=True, exist_ok=True)
                (folder / item["path"]).write_text(secrets[item["key"]])

    def laid_out(text):
        return text.replace("/etc/fhircast", str(folder))

    variables = {it["name"]: on_loopback(laid_out(it["value"].replace("$$", "$"))) for it in sidecar.get("env", [])}
    return list(map(laid_out, sidecar["args"])), variables


def on_loopback(text):
    """Moves every hub and issuer to a port where nothing listens."""
    return re.sub(r"https://\w+\.example", f"https://127.0.0.1:{spare_port()}", text)


def until_answered(url):
    deadline = time.monotonic() + 30
    while True:
        try:
            return DIRECT.open(url, timeout=5).close()
        except urllib.error.URLError:
            assert time.monotonic() < deadline, f"no good answer from {url}"
            time.sleep(0.05)


@pytest.mark.parametrize("case", CASES)
def test_the_binary_accepts_the_rendered_settings(case, secrets, tmp_path):
    arguments, variables = mount(render(*CASES[case]), secrets, tmp_path)
    result = subprocess.run([BINARY, *arguments, "--check"], check=False, env=variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("case", CASES)
def test_it_starts_and_answers_its_probes_and_helm_test(case, secrets, keys_url, tmp_path):
    assert not any(helm_test_statuses(case, secrets, keys_url, tmp_path))


def test_helm_test_fails_with_a_wrong_jwks_url(secrets, keys_url, tmp_path):
    curl_got_an_http_error = 22
    assert helm_test_statuses("hub-nats", secrets, keys_url + "-misspelt", tmp_path) == [curl_got_an_http_error]


def helm_test_statuses(case, secrets, keys_url, tmp_path):
    manifests = render(*CASES[case])
    arguments, variables = mount(manifests, secrets, tmp_path)
    ports = {str(port): spare_port() for port in (8080, 8081, 50051, 9464, 4222, 3128)}

    def moved(text):
        text = on_loopback(text.replace(TOKENS["jwksUrl"], keys_url))
        return re.sub(rf"[\w.-]+:({'|'.join(ports)})\b", lambda it: f"127.0.0.1:{ports[it[1]]}", text)

    with ExitStack() as running:

        def start(command, **options):
            process = running.enter_context(subprocess.Popen(command, **options))
            running.callback(process.kill)
            return process

        if any(argument.startswith("--nats-url") for argument in arguments):
            login = ["--user=hub", "--pass=hunter2"] if "--nats-user=hub" in arguments else []
            start(["nats-server", "-a", "127.0.0.1", "-p", str(ports["4222"]), "-js", "-sd", tmp_path / "nats", *login])
        sidecar = start([BINARY, *map(moved, arguments)], env=variables)

        for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
            request = sidecar_of(manifests)[probe]["httpGet"]
            until_answered(moved(f"http://pod:{request['port']}{request['path']}"))
        curls = [container for test in of_kind(manifests, "Pod") for container in test["spec"]["containers"]]
        commands = [[*curl["command"], *map(moved, curl["args"])] for curl in curls]
        statuses = [subprocess.call(command, env={"PATH": os.environ["PATH"]}) for command in commands]
        sidecar.terminate()
        assert sidecar.wait(timeout=10) == 0
    return statuses
