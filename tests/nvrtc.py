"""Real NVRTC from its wheels, through ctypes: CuPy binds to one CUDA version, and we test two."""

import ctypes
import re
import sys
from functools import cache
from pathlib import Path

from tuflp_gpu.evaluation.backends.cuda.source import OPTIONS, kernel_source

# What CuPy adds to a RawModule's own options; test_cupy_surface.py checks that it still does.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


@cache
def library(major):
    """None if that version's wheel is not installed."""
    for folder in sys.path:
        for path in Path(folder).glob(f"nvidia/*/lib/libnvrtc.so.{major}"):
            for builtins in path.parent.glob(f"libnvrtc-builtins.so.{major}*"):
                ctypes.CDLL(str(builtins))
            return ctypes.CDLL(str(path))
    return None


def compile_module(major, module, form, architecture):
    """The log, and the registers, stack bytes and spilled bytes of each entry point."""
    nvrtc, program, size = library(major), ctypes.c_void_p(), ctypes.c_size_t()
    source = kernel_source(module, form).encode()
    assert nvrtc.nvrtcCreateProgram(ctypes.byref(program), source, b"kern.cu", 0, None, None) == 0
    options = (
        *OPTIONS,
        *CUPY_OPTIONS,
        f"-arch=sm_{architecture}",
        "--ptxas-options=-v",
        "--no-cache",
    )
    options = options if major >= 13 else options[:-1]
    encoded = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
    status = nvrtc.nvrtcCompileProgram(program, len(options), encoded)
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    text = ctypes.create_string_buffer(size.value)
    nvrtc.nvrtcGetProgramLog(program, text)
    nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size))
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    log = text.value.decode()
    assert status == 0 and size.value > 0, log
    pattern = (
        r"Compiling entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores, "
        r"(\d+) bytes spill loads.*?Used (\d+) registers"
    )
    return log, {
        name: {
            "registers": int(registers),
            "stack": int(stack),
            "spilled": int(stores) + int(loads),
        }
        for name, stack, stores, loads, registers in re.findall(pattern, log, re.DOTALL)
    }
