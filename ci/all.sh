#!/usr/bin/env bash
# Everything that a change must pass.
set -euo pipefail
cd "$(dirname "$0")/.."
matrices=${GPUCG_MATRICES:-$PWD/../shared/matrices}
unset GPUCG_MATRICES GPUCG_TEST_EVERYTHING

# The README's two commands come first, in a new environment and with empty caches, as a new user runs them.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export XDG_CACHE_HOME=$scratch
make clean
make run
make test

export GPUCG_TEST_EVERYTHING=1 # From here on, a test that lacks a package fails instead of skipping.
if [ -d "$matrices" ]; then
    export GPUCG_MATRICES=$matrices
fi
make lint docs
bash ci/smoke.sh
make notebooks gpu-notebooks frameworks nvrtc12
make test ARGS=-rfEs
make gpu-bench ARGS="gpu sectors" # Its other counts compile an earlier release, which takes ten minutes.
make oldest-cupy platforms
if [ ! -d "$matrices" ]; then
    echo "Skipped: the tests on real matrices, because $matrices does not exist. See docs/matrices.md."
fi
