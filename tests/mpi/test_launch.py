"""Runs `on_each_rank.py` under mpiexec."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests import places

HERE = Path(__file__).parent


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_under_mpiexec(ranks):
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    if not (mpiexec := shutil.which("mpiexec", path=search)):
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
        str(HERE / "on_each_rank.py"),
    ]
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PYTEST_")}
    environment |= {"MPIEXEC_TIMEOUT": "600", "OMP_NUM_THREADS": "1"}
    # Under -m mpi4py, a rank that fails aborts the others instead of leaving them waiting.
    command = [mpiexec, "-n", str(ranks), sys.executable, "-m", "mpi4py", *tests]
    run = subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=660, cwd=HERE.parent.parent
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count(" passed") == ranks
