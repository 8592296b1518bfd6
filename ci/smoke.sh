#!/usr/bin/env bash
# Install gpucg outside the checkout, from a wheel and from a git URL, and use it there.
set -euo pipefail
root=$(git rev-parse --show-toplevel)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
"${PYTHON:-python3}" -m venv env
pip() { env/bin/python -m pip --quiet --disable-pip-version-check "$@"; }

pip wheel --no-deps --wheel-dir wheels "$root"
for source in wheels/gpucg-*.whl "git+file://$root@$(git -C "$root" rev-parse HEAD)"; do
    pip install "$source"
    GPUCG_CACHE_DIR=$(mktemp -d -p "$scratch") env/bin/python -I "$root/ci/smoke.py"
    env/bin/gpucg check
    pip uninstall --yes gpucg
done
