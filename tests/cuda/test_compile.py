"""Every instantiation compiles with NVRTC for every architecture, and none spills registers."""

import re

import pytest

from gpucg.backends.cuda import source
from tests import places

places.require_cupy_wheel()


@pytest.mark.parametrize("architecture", [75, 80, 90, 100, 120])
def test_compiles_without_spills(architecture):
    from cupy_backends.cuda.libs import nvrtc

    from tests.cuda.executor import cupy_include_flags

    program, names = nvrtc.createProgram(source.code(), "gpucg.cu", [], []), source.instances()
    for name in names:
        nvrtc.addNameExpression(program, name)
    options = [
        *source.OPTIONS,
        *cupy_include_flags(),
        f"-arch=sm_{architecture}",
        "-ftz=true",
        "--ptxas-options=-v",
    ]
    try:
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    log = nvrtc.getProgramLog(program)
    assert nvrtc.getCUBIN(program)
    assert log.count("Compiling entry function") == len(names)
    assert set(re.findall(r"(\d+) bytes spill (?:stores|loads)", log)) == {"0"}
