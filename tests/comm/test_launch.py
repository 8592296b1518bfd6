"""Runs the files `*on_each_rank.py` under mpiexec."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.support import places
from tests.support.mpi import python_on_ranks

HERE = Path(__file__).parent


@pytest.mark.parametrize("ranks", [2, *(pytest.param(count, marks=pytest.mark.slow) for count in (1, 3))])
@pytest.mark.parametrize(
    "file", ["on_each_rank.py", pytest.param("multigrid_on_each_rank.py", marks=pytest.mark.slow)]
)
def test_under_mpiexec(ranks, file):
    if not (python := python_on_ranks(ranks)):
        places.missing("there is no mpiexec")
    tests = [
        "-m",
        "pytest",
        "-x",
        "-q",
        "-p",
        "no:cacheprovider",
        "-p",
        "no:xdist",
        str(HERE / file),
    ]
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PYTEST_")}
    environment |= {"MPIEXEC_TIMEOUT": "600", "OMP_NUM_THREADS": "1"}
    command = [*python, *tests]
    run = subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=660, cwd=HERE.parent.parent
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count(" passed") == ranks
