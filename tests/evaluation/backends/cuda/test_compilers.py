import itertools
import shutil
import subprocess

import pytest

from tests import nvrtc
from tests.conftest import slow
from tests.emulator.kernels import entry_points
from tuflp_gpu.evaluation.backends.cuda.source import COST_FORMS, KERNELS, MODULES, kernel_source


@pytest.mark.parametrize(
    ("major", "architecture", "forms"),
    [
        (13, 89, ("dense", "matrix")),  # between them, these have every kernel
        slow(13, 89, ("sparse", "distances")),
        *(slow(13, sm, COST_FORMS) for sm in (75, 80, 90, 120)),
        slow(12, 60, COST_FORMS),
    ],
)
def test_nvrtc_builds_every_entry_point_without_spills(major, architecture, forms):
    if nvrtc.library(major) is None:
        pytest.skip(f"NVRTC {major} is not installed")
    # A module that reads no costs has one source for all forms.
    sources = {kernel_source(*own): own for own in itertools.product(MODULES, forms)}
    for source, (module, form) in sources.items():
        log, entries = nvrtc.compile_module(major, module, form, architecture)
        assert sorted(entries) == sorted(entry_points(source)) != []
        assert not any(entry["spilled"] for entry in entries.values()), log
        assert "warning #" not in log


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
@pytest.mark.parametrize("module", MODULES)
def test_each_file_compiles_alone_with_nvcc(module, tmp_path):
    cubin = tmp_path / "kernel.cubin"
    includes = ["-I", KERNELS, "-I", KERNELS / "common"]
    source = KERNELS / "cuda" / f"{module}.cu"
    subprocess.run(["nvcc", "-cubin", *includes, source, "-o", cubin], check=True)
    assert cubin.read_bytes().startswith(b"\x7fELF")
