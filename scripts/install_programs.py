"""Installs the programs that the tests need from conda-forge, and links them into FOLDER/bin."""

import asyncio
import sys
from pathlib import Path

from rattler import VirtualPackage, install, solve

# For each prefix its packages, and its programs by the names that they get. Two Helms cannot share one.
PREFIXES = {
    "conda": (
        ["buf=1.66", "etcd=3.4", "grpcurl=1.9", "kubernetes-client=1.34", "kubernetes-helm=4.2"]
        + ["kubernetes-server=1.34", "shellcheck=0.11"],
        {
            name: name
            for name in ["buf", "etcd", "grpcurl", "kubectl", "kube-apiserver", "kube-controller-manager", "shellcheck"]
        }
        | {"helm4": "helm"},
    ),
    "conda-helm3": (["kubernetes-helm=3.19"], {"helm3": "helm"}),
}


async def install_into(folder: Path) -> None:
    (folder / "bin").mkdir(parents=True, exist_ok=True)
    for prefix, (packages, programs) in PREFIXES.items():
        records = await solve(["conda-forge"], packages, virtual_packages=VirtualPackage.detect())
        await install(records, target_prefix=folder / prefix, show_progress=False)
        for name, program in programs.items():
            (folder / "bin" / name).unlink(missing_ok=True)
            (folder / "bin" / name).symlink_to(Path("..", prefix, "bin", program))


if __name__ == "__main__":
    asyncio.run(install_into(Path(sys.argv[1]).resolve()))
