import signal
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.emulator import kernels, standin
from tuflp_gpu.errors import BackendError
from tuflp_gpu.evaluation.backends import choice
from tuflp_gpu.evaluation.backends.cpu import backend as cpu_backend
from tuflp_gpu.evaluation.backends.cuda import device

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")
# A shell starts its background jobs with Ctrl-C ignored, and many tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

ROOT = Path(__file__).parents[1]
CASES = ROOT.parent / "shared" / "cases"
needs_cases = pytest.mark.skipif(not CASES.is_dir(), reason="the reference cases are not here")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def pytest_make_parametrize_id(val):
    # A file's bytes may hold the time (gzip, zip), and parallel workers must agree on every name.
    return "bytes" if isinstance(val, bytes) else None


@cache
def why_no_gpu():
    try:
        device.Device(0)
    except BackendError as error:
        return str(error)
    return None


@pytest.fixture(autouse=True)
def _fresh_notices():
    choice.warn_once.cache_clear()


@pytest.fixture
def emulate(monkeypatch):
    """Puts the stand-in in CuPy's place, and returns its Machine."""
    if not kernels.COMPILER:
        pytest.skip("the emulator needs g++ on Linux")
    why_no_gpu()  # asked of the real CuPy, before the stand-in hides it

    machines = []

    def install(**properties):
        machines.append(machine := standin.Machine(**properties))
        cupy = standin.make_cupy(machine)
        monkeypatch.setattr(device, "load_cupy", lambda: cupy)
        monkeypatch.setattr(device, "has_driver", lambda: bool(machine.driver))
        return machine

    yield install
    assert not any(machine.order.unsafe_frees for machine in machines)


def _select(request, monkeypatch):
    name, _, variant = request.param.partition("-")
    if variant == "emulated":
        request.getfixturevalue("emulate")()
    elif variant == "device" and why_no_gpu():
        pytest.skip(why_no_gpu())
    elif name == "cpu" and variant:
        if variant not in cpu_backend.instruction_sets():
            pytest.skip(f"this processor has no {variant}")
        monkeypatch.setenv(cpu_backend.ISA_VARIABLE, variant)
    return name


@pytest.fixture(
    params=["numpy", "cpu-portable", slow("cpu-avx2"), "cpu-avx512", "cuda-emulated", "cuda-device"]
)
def backend(request, monkeypatch):
    """The name of each backend, in each of its variants."""
    return _select(request, monkeypatch)


@pytest.fixture(params=["cuda-emulated", "cuda-device"])
def cuda(request, monkeypatch):
    return _select(request, monkeypatch)
