"""Starting MPI ranks."""

import os
import shutil
import sys
from pathlib import Path


def python_on_ranks(count):
    """The start of a command, or None if there is no mpiexec.

    Under ``-m mpi4py``, a rank that fails aborts the others instead of leaving them waiting.
    """
    mpiexec = shutil.which(
        "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    )
    return mpiexec and [mpiexec, "-n", str(count), sys.executable, "-m", "mpi4py"]
