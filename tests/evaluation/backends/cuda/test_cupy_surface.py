"""The backend can only use what the stand-in has, so this holds the stand-in against real CuPy."""

import inspect
import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests import nvrtc
from tests.emulator import standin, streams
from tuflp_gpu.evaluation.backends.cuda.source import OPTIONS, kernel_source

cupy = pytest.importorskip("cupy")
fake = standin.make_cupy(standin.Machine())


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def pairs(ours, theirs, path="cupy"):
    """Yields (path, ours, theirs) for each public function of the stand-in, at any depth."""
    for name, member in vars(ours).items():
        if is_private(name):
            continue
        assert hasattr(theirs, name) or not callable(member), f"{path}.{name}"
        if isinstance(member, SimpleNamespace) or inspect.isclass(member):
            real = (
                cupy.cuda.MemoryPool if name == "get_default_memory_pool" else getattr(theirs, name)
            )
            yield from pairs(member, real, f"{path}.{name}")
        elif isinstance(member, property):
            assert hasattr(theirs, name), f"{path}.{name}"
        elif callable(member):
            yield f"{path}.{name}", member, theirs if name == "__init__" else getattr(theirs, name)


def keywords(function):
    try:
        return set(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # compiled code has its signature in its docstring
        return set(re.findall(r"\w+", function.__doc__.strip().splitlines()[0]))


def named_parameters(function):
    return {
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self" and parameter.kind != parameter.POSITIONAL_ONLY
    }


def test_every_name_and_keyword_exists_in_cupy():
    found = [*pairs(fake, cupy)]
    for ours, theirs in ((streams.Stream, cupy.cuda.Stream), (streams.Event, cupy.cuda.Event)):
        found += pairs(ours, theirs)
    for attribute in ("cudaDevAttrKernelExecTimeout", "cudaDevAttrComputeMode"):
        assert getattr(fake.cuda.runtime, attribute) == getattr(cupy.cuda.runtime, attribute)
    found.append(("RawKernel.__call__", standin.RawKernel.__call__, cupy.RawKernel))
    checked = 0
    for path, ours, theirs in found:
        if path.endswith("__") and not path.endswith("RawModule.__init__"):
            continue
        assert named_parameters(ours) <= keywords(theirs), path
        checked += 1
    assert checked >= 18
    assert "shared_mem" in cupy.RawKernel.__call__.__doc__
    assert cupy.cuda.runtime.CUDARuntimeError(35).status == 35


def test_every_device_property_is_one_that_cupy_reports():
    from cupy_backends.cuda.api import runtime

    documented = Path(runtime.__file__).read_bytes()
    try:
        documented = " ".join(runtime.getDeviceProperties(0)).encode()
    except runtime.CUDARuntimeError:
        documented += unpacked_strings(documented)
    assert [key for key in standin.Machine().properties() if key.encode() not in documented] == []


def unpacked_strings(binary):
    """Cython may pack a module's strings with zlib or bzip2."""
    import bz2
    import zlib

    texts = []
    for mark, unpacker in ((b"\x78\xda", zlib.decompressobj), (b"BZh9", bz2.BZ2Decompressor)):
        for match in re.finditer(mark, binary):
            try:
                texts.append(unpacker().decompress(binary[match.start() :]))
            except (zlib.error, OSError):
                continue
    return b" ".join(texts)


def test_the_compiler_tests_pass_the_options_that_cupy_adds():
    source = inspect.getsource(cupy.cuda.compiler)
    assert all(f"options += ('{option}',)" in source for option in nvrtc.CUPY_OPTIONS)


@pytest.mark.slow
def test_cupys_own_compiler_driver_accepts_the_source_and_options():
    program = cupy.cuda.compiler._NVRTCProgram(kernel_source("scan"), method="cubin")
    cubin, _ = program.compile((*OPTIONS, *nvrtc.CUPY_OPTIONS, "-arch=sm_80"))
    assert cubin.startswith(b"\x7fELF") and b"scan_legs" in cubin
