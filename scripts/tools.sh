# shellcheck shell=bash
# Sourced by the other scripts: goes to the project's root, installs the pinned tools into .tools
# and each node_modules unless they are there, and puts them on PATH. It needs Python 3.11 and Node.js 20.
cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
export PATH="$PWD/.tools/venv/bin:$PWD/.tools/bin:$PWD/examples/typescript/node_modules/.bin:$PATH"

node_projects=(examples/typescript tests/clients)
pins=$(cat {scripts,examples/python}/requirements.txt scripts/install_programs.py "${node_projects[@]/%//package-lock.json}" | cksum)
if [[ "$(cat .tools/pins 2>/dev/null)" != "$pins" ]]; then
  python3 -m venv --clear .tools/venv
  .tools/venv/bin/pip install --quiet --disable-pip-version-check --requirement scripts/requirements.txt
  .tools/venv/bin/python scripts/install_programs.py .tools
  for project in "${node_projects[@]}"; do npm ci --prefix "$project" --no-audit --no-fund --loglevel error; done
  echo "$pins" >.tools/pins
fi

# The examples' stubs, made as each example says.
python -m grpc_tools.protoc -Iproto --python_out=examples/python --pyi_out=examples/python \
  --grpc_python_out=examples/python --mypy_grpc_out=quiet:examples/python proto/fhircast/v1/*.proto
npm run --prefix examples/typescript --silent stubs

# Runs cargo on a copy of the Rust example with the protos, and with the versions in our Cargo.lock.
cargo_on_the_example() {
  mkdir -p .tools/example
  cp -pr examples/rust/{Cargo.toml,build.rs,src} proto Cargo.lock .tools/example
  CARGO_PROFILE_DEV_DEBUG=false cargo "$1" --manifest-path .tools/example/Cargo.toml \
    --target-dir "${CARGO_TARGET_DIR:-target}" "${@:2}"
}
