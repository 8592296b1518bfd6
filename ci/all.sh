#!/usr/bin/env bash
# Everything that a change must pass.
set -euo pipefail
cd "$(dirname "$0")/.."
export GPUCG_MATRICES=${GPUCG_MATRICES:-$PWD/../shared/matrices}
export GPUCG_TEST_EVERYTHING=1 # A test that lacks a package or the matrices fails instead of skipping.

make lint
bash ci/smoke.sh
make run notebooks gpu-notebooks frameworks test gpu-bench
