"""Backend auto on the emulated GPU, with a clock that each side advances at a made-up rate."""

import os
import threading
from types import SimpleNamespace

import pytest

import tuflp_gpu as tg
from tests.evaluation.backends.cuda.helpers import steps_of
from tests.oracle import assert_close, random_batch, random_instance, totals
from tuflp_gpu.evaluation.backends.auto import backend as auto
from tuflp_gpu.evaluation.backends.auto import starting
from tuflp_gpu.evaluation.backends.cpu.backend import CpuBackend
from tuflp_gpu.evaluation.backends.cuda.backend import CudaBackend

INSTANCE = random_instance(2, 30, 12, 4, legs=True)


@pytest.fixture
def race(monkeypatch):
    """Its `cpu` and `cuda` give a call's seconds from its rows, and `sides` has where each ran."""
    race = SimpleNamespace(now=0.0, sides=[], cpu=lambda rows: 0.01, cuda=lambda rows: 0.001)
    monkeypatch.setattr(auto, "perf_counter", lambda: race.now)
    monkeypatch.setattr(starting, "is_worth_trials", lambda *_: True)
    monkeypatch.setattr(auto, "START_CUDA_AFTER_SECONDS", 0.015)
    monkeypatch.setattr(auto, "IMPORT_CUPY_AFTER_SECONDS", 0.015)

    def time_method(backend, name):
        method = getattr(backend, name)

        def timed(own, batch, *rest):
            race.now += getattr(race, own.name)(len(batch))
            race.sides.append(own.name)
            return method(own, batch, *rest)

        monkeypatch.setattr(backend, name, timed)

    for backend in (CpuBackend, CudaBackend):
        for name in ("evaluate", "choose"):
            time_method(backend, name)
    return race


def finish_starting_cuda(*_):
    for thread in threading.enumerate():
        if thread.name == "CUDA start":
            thread.join()


def test_a_short_run_never_starts_cuda(emulate):
    machine = emulate()
    assert tg.solve(INSTANCE, iterations=3, bound=False).backend == "cpu" and not machine.log


@pytest.mark.parametrize(("seconds", "name"), [(0.001, "cuda"), (0.09, "cpu")])
def test_a_search_begins_on_the_cpu_and_ends_on_the_faster_with_the_same_steps(
    emulate, race, seconds, name
):
    emulate()
    race.cuda, options = lambda rows: seconds, {"iterations": 14, "walkers": 3, "bound": False}
    result = tg.solve(INSTANCE, callback=finish_starting_cuda, **options)
    assert race.sides[:2] == ["cpu"] * 2 and "cuda" in race.sides
    assert race.sides[-5:] == [name] * 5 and result.backend == name
    on_cpu = tg.solve(INSTANCE, backend="cpu", **options)
    assert (result.objective, result.evaluations) == (on_cpu.objective, on_cpu.evaluations)


def test_small_batches_stay_on_the_cpu_while_large_ones_go_to_the_gpu(emulate, race):
    emulate()
    race.cpu, race.cuda = lambda rows: 1e-4 * rows, lambda rows: 1e-3
    evaluator, batch = tg.Evaluator(INSTANCE, device=0), random_batch(0, 200, INSTANCE)
    for _ in range(40):
        for rows in (batch[:1], batch):
            assert_close(evaluator.evaluate(rows), totals(INSTANCE, rows))
    assert race.sides[-4:] == ["cpu", "cuda"] * 2


def test_a_gpu_that_is_slower_at_the_test_kernel_gets_no_call(emulate, race, monkeypatch, caplog):
    emulate()
    monkeypatch.setattr(starting, "is_worth_trials", lambda *_: False)
    for device in (0, None):
        tg.solve(INSTANCE, iterations=9, bound=False, device=device, callback=finish_starting_cuda)
    assert set(race.sides) == {"cpu"} and "GPU 0 is slower" in caplog.text


def test_the_emulator_loses_at_the_test_kernel(emulate):
    emulate()
    assert not starting.is_worth_trials(0, threads=64)


def test_after_a_device_error_the_same_steps_go_on_on_the_cpu(emulate, race, caplog):
    machine, options = emulate(launches_left=30), {"iterations": 20, "bound": False}
    assert steps_of(INSTANCE, "auto", device=0, **options) == steps_of(INSTANCE, "cpu", **options)
    assert machine.launches_left < 0
    assert "Using backend cpu" in caplog.text


def test_a_gpu_that_answers_wrongly_is_never_used(emulate, race, caplog):
    emulate(edit=lambda source: source.replace("3 * threadIdx.x", "2 * threadIdx.x"))
    tg.solve(INSTANCE, iterations=9, bound=False, callback=finish_starting_cuda)
    assert set(race.sides) == {"cpu"} and "wrong answer" in caplog.text


def test_a_forked_process_keeps_to_the_cpu(emulate, race, monkeypatch):
    emulate()
    evaluator, batch = tg.Evaluator(INSTANCE, device=0), random_batch(0, 9, INSTANCE)
    evaluator.evaluate(batch)
    monkeypatch.setattr(os, "getpid", lambda: -1)
    assert_close(evaluator.evaluate(batch), totals(INSTANCE, batch))
    assert race.sides == ["cuda", "cpu"] and evaluator.backend == "cpu"
