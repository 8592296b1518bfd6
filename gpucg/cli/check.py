"""Print versions and devices, and test the fused kernels on each."""

import argparse
import importlib.metadata
import itertools
import platform

import gpucg
from gpucg.backends.host import HOST
from gpucg.backends.selftest import compare_with_portable


def run(options: argparse.Namespace) -> int:
    from gpucg.backends.cpu.threads import thread_count
    from gpucg.backends.cuda.backend import CudaUnavailableError, open_device

    print(f"gpucg {gpucg.__version__} on Python {platform.python_version()}")
    packages = ("numpy", "scipy", "numba", "array-api-compat", "pyamg")
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages))
    faults: list[str | None] = []

    def report(device: str, fault: str | None) -> None:
        faults.append(fault)
        print(f"{device}: self-test {f'FAILED: {fault}' if fault else 'passed'}")

    cpu = f"cpu ({platform.machine()}, {thread_count()} threads)"
    try:
        compare_with_portable(HOST.kernels("tuned", 0), dtypes=("float64",))
        report(cpu, None)
    except ArithmeticError as error:
        report(cpu, str(error))
    for number in itertools.count():
        try:
            backend = open_device(number)
        except CudaUnavailableError as error:
            if number == 0:
                print(f"cuda: not available. {error}")
            break
        details = (
            f"{backend.model}, {backend.free_bytes() / 2**30:.1f} GiB free, CuPy {backend.cupy.__version__}"
        )
        report(f"{backend.place} ({details})", backend.self_test())
    return int(any(faults))
