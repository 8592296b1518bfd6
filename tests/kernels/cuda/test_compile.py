"""Every instantiation compiles with NVRTC for every architecture, and none spills registers."""

import re
from pathlib import Path

import pytest

from gpucg.kernels.cuda import source
from tests.support import places

places.require_gpu()
pytestmark = pytest.mark.gpu


def cupy_include_flags():
    import cupy

    include = Path(cupy.__file__).parent / "_core/include"
    return [f"-I{include}", *(f"-I{include}/cupy/_cccl/{part}" for part in ("cub", "thrust", "libcudacxx"))]


@pytest.mark.parametrize(
    "architecture", [80, *(pytest.param(sm, marks=pytest.mark.slow) for sm in (75, 90, 100, 120))]
)
def test_compiles_without_spills(architecture):
    from cupy_backends.cuda.libs import nvrtc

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
