"""Speed against peers, measured in one run with the answers checked. `python -m benchmarks --help`."""

import os

# These can hold OpenBLAS to slow kernels, which would flatter gpucg. They are read when NumPy is imported.
for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(variable, None)
