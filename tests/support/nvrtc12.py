"""CUDA 12's compiler, which still serves Pascal. CuPy loads only its own, so ctypes calls this one."""

import ctypes
import functools
import sys
from pathlib import Path

from tests.support import places

_FOLDER = Path(sys.prefix, "nvrtc12/nvidia/cuda_nvrtc/lib")


@functools.cache
def _library():
    if not _FOLDER.is_dir():
        places.missing("NVRTC 12 is not installed; run `make nvrtc12`")
    from cupy_backends.cuda.libs import nvrtc

    nvrtc.getVersion()  # CuPy must load its own first, since it would take any that is loaded.
    ctypes.CDLL(next(_FOLDER.glob("libnvrtc-builtins.so.*")))
    return ctypes.CDLL(_FOLDER / "libnvrtc.so.12")


def compile_log(code, options, names):
    nvrtc = _library()
    program = ctypes.c_void_p()
    assert not nvrtc.nvrtcCreateProgram(ctypes.byref(program), code.encode(), b"gpucg.cu", 0, None, None)
    for name in names:
        assert not nvrtc.nvrtcAddNameExpression(program, name.encode())
    encoded = (ctypes.c_char_p * len(options))(*map(str.encode, options))
    failure = nvrtc.nvrtcCompileProgram(program, len(options), encoded)
    size = ctypes.c_size_t()
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    log = ctypes.create_string_buffer(size.value)
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    assert not failure, log.value.decode()
    return log.value.decode()
