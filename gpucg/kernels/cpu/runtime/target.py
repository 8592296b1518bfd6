"""The processor that the loops are compiled for."""

import functools
import os
from typing import Any

import llvmlite.binding as llvm


@functools.cache
def processor() -> tuple[str, str]:
    """The CPU name and features to compile for, honouring Numba's overrides."""
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    chosen = os.environ.get("NUMBA_CPU_FEATURES", "" if name.lower() == "generic" else None)
    if chosen is not None:
        return name, chosen
    # A name alone only tunes the code. The features stay the host's, so that it can run what is compiled.
    features = llvm.get_host_cpu_features()
    if os.environ.get("NUMBA_ENABLE_AVX") == "0":
        features.update({feature: False for feature in features if feature.startswith("avx")})
    return name, features.flatten()


def target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=3, jit=True)
