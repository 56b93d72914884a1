"""Compiles CUDA source for the host, and launches its kernels in runtime.cpp."""

import ctypes
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "emulator"
COMPILER = shutil.which("g++") if sys.platform == "linux" else None

_COMMON = ["-std=c++17", "-fPIC", "-g1", "-ffp-contract=off", "-fno-strict-aliasing"]
_SANITIZE = [
    "-fsanitize=address,undefined,float-cast-overflow",
    "-fno-sanitize-recover=all",
    "--param=asan-use-after-return=0",
]
# Counting takes code order for program order, so the compiler must not move or copy blocks.
_IN_ORDER = ["-fno-reorder-blocks", "-fno-thread-jumps", "-fno-tree-ch", "-fno-tree-dominator-opts"]
# Flags for (the kernels, the runtime and the link).
MODES = {
    "traced": (["-O1", "-fsanitize=thread"], ["-O2"]),
    "counted": (["-O1", "-fsanitize=thread", "-fsanitize-coverage=trace-pc", *_IN_ORDER], ["-O2"]),
    "plain": (["-O2"], ["-O2"]),  # for large counts, in which only the results matter
    "sanitized": (["-O1", *_SANITIZE], ["-O1", *_SANITIZE]),
}
COUNTS = (
    *(f"{kind}_{unit}" for unit in ("requests", "sectors") for kind in ("load", "store", "atomic")),
    "steps",
    "busy_lanes",
    "longest_warp_loads",
    "prefix_entries",
)


class KernelFault(BaseException):
    """A kernel or its caller is wrong. Not an Exception, so that no fallback can hide it."""


class _Launch(ctypes.Structure):
    _fields_ = [
        ("call", ctypes.c_void_p),
        ("settings", ctypes.c_uint64 * 8),
        ("slots", ctypes.c_uint64 * 64),
        ("buffers", ctypes.c_uint64 * 128),
        ("counts", ctypes.c_uint64 * len(COUNTS)),
    ]


def _gcc(*arguments, source=None):
    done = subprocess.run(
        [COMPILER, *_COMMON, f"-I{HERE}", *map(str, arguments)],
        input=source,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise KernelFault(done.stderr)


def _cached(key, suffix, make):
    own_files = [path.read_text() for path in sorted(HERE.glob("*.[hc]*"))]
    target = CACHE / (hashlib.sha256(repr((key, own_files)).encode()).hexdigest()[:24] + suffix)
    if not target.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            make(Path(folder, "made"))
            Path(folder, "made").replace(target)
    return target


@cache
def _declarations(source):
    """Each kernel's parameter list, as the preprocessor leaves it."""
    command = [COMPILER, "-E", "-P", "-xc++", "-"]
    text = subprocess.run(command, input=source, capture_output=True, text=True, check=True).stdout
    return dict(re.findall(r'extern "C" __global__ void (\w+)\((.*?)\)', text, re.DOTALL))


def entry_points(source):
    return list(_declarations(source))


def parameter_names(source, kernel):
    listed = _declarations(source)[kernel]
    return [re.search(r"\w+$", each.strip())[0] for each in listed.split(",")]


def build(source, mode):
    kernel_flags, runtime_flags = MODES[mode]
    runtime = _cached(
        runtime_flags, ".o", lambda out: _gcc(*runtime_flags, "-c", HERE / "runtime.cpp", "-o", out)
    )

    def make(out):
        exports = "".join(f"\nSIMT_EXPORT({name})" for name in entry_points(source))
        compiled = out.with_suffix(".o")
        text = f'#include "simt.h"\n{source}{exports}'
        _gcc(*kernel_flags, "-xc++", "-c", "-", "-o", compiled, source=text)
        _gcc(*runtime_flags, "-shared", "-Wl,-Bsymbolic", compiled, runtime, "-o", out)

    return _cached((source, MODES[mode]), ".so", make)


@cache
def load(source, mode):
    # PyDLL keeps the interpreter lock, as the runtime runs one launch at a time.
    library = ctypes.PyDLL(os.fspath(build(source, mode)))
    library.simt_launch.restype = ctypes.c_char_p
    return library


def signature(library, name):
    """The kernel's parameters, as the compiler saw them: ("", "*" or "const*", dtype name)."""
    describe = getattr(library, f"simt_describe_{name}")
    describe.restype = ctypes.POINTER(ctypes.c_char_p)
    words, parameters = describe(), []
    while (mark := words[2 * len(parameters)]) is not None:
        parameters.append((mark.decode(), words[2 * len(parameters) + 1].decode()))
    return parameters


def launch(library, name, grid, block, shared, values, seed, counting, prefix_sites):
    """``values`` are NumPy arrays and scalars. Returns the counts, which are 0 unless counting."""
    arrays = [value for value in values if value.ndim]
    request = _Launch(ctypes.cast(getattr(library, f"simt_call_{name}"), ctypes.c_void_p))
    watched = 0 if prefix_sites is None else prefix_sites.ctypes.data
    request.settings[:] = (*grid, block, shared, seed, counting, len(arrays), watched)
    for index, value in enumerate(values):
        as_bytes = None if value.ndim else value.tobytes()
        slot = value.ctypes.data if value.ndim else int.from_bytes(as_bytes, sys.byteorder)
        request.slots[index] = slot
    for index, array in enumerate(arrays):
        start = array.ctypes.data
        request.buffers[2 * index : 2 * index + 2] = start, start + array.nbytes
    if failure := library.simt_launch(ctypes.byref(request)):
        raise KernelFault(f"{name}: {failure.decode()}")
    return dict(zip(COUNTS, request.counts, strict=True))
