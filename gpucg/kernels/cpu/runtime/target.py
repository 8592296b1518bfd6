"""The processor that the loops are compiled for."""

import functools
import os
from typing import Any

import llvmlite.binding as llvm


@functools.cache
def processor() -> tuple[str, str]:
    """The CPU name and features to compile for, honouring Numba's overrides."""
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    features = llvm.get_host_cpu_features()
    if os.environ.get("NUMBA_ENABLE_AVX") == "0":
        features.update({name: False for name in features if name.startswith("avx")})
    return llvm.get_host_cpu_name(), features.flatten()


def target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=3, jit=True)
