import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import tuflp_gpu as tg
from tests import oracle
from tests.oracle import assert_close, assert_consistent, random_instance
from tests.solving.search.test_solve import MEDIUM, restricted
from tuflp_gpu.evaluation.backends.cpu.backend import CpuBackend
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.solving import solver
from tuflp_gpu.solving.bounds import exact, lagrangian
from tuflp_gpu.solving.bounds.relaxation import Relaxation
from tuflp_gpu.solving.run import Run
from tuflp_gpu.support import memory


@pytest.fixture
def raised(monkeypatch):
    """Every bound as it was computed; a Result would cap it at the objective."""
    bounds, raise_bound = [], Run.raise_bound
    monkeypatch.setattr(Run, "raise_bound", lambda run, b: (bounds.append(b), raise_bound(run, b)))
    return bounds


@settings(max_examples=150)
@given(restricted(), st.sampled_from([1, 2, 5, 4096]))
def test_no_bound_is_above_the_optimum(monkeypatch, raised, case, prefix):
    instance, fixed, optimum = case
    assume(optimum < np.inf)
    monkeypatch.setattr(lagrangian, "_LONGEST_PREFIX", prefix)
    raised.clear()
    result = tg.solve(instance, iterations=2, walkers=1, **fixed)
    assert max(raised) <= optimum
    assert result.status == "feasible" or result.objective <= optimum + 1e-9 * abs(optimum)


@given(oracle.instances(users=200), st.integers(1, 20), oracle.seeds)
def test_the_kernel_and_its_numpy_twin_agree_to_the_bit(backend, instance, length, seed):
    rng, n = np.random.default_rng(seed), instance.n1 + instance.n2
    data, usable = KernelData(instance), rng.random(n) < 0.9
    length = min(length, instance.n1 * instance.n2)
    twins = [Relaxation(data, usable, length, kernel) for kernel in (CpuBackend(data, 3), None)]
    for _ in range(4):
        rise, fall = rng.uniform(0, 30, n), rng.uniform(0, 9, n)
        compiled, plain = (
            (each.step(rise, fall), each.values, each.chosen, each.multipliers) for each in twins
        )
        np.testing.assert_equal(compiled, plain)


def test_the_bound_comes_close_to_the_linear_relaxation():
    from tuflp_gpu.solving.bounds.mip import whole_model

    instance = tg.generate("geometric", 80, 20, 6, seed=3)
    highs = whole_model(instance).to_highs()
    highs.setOptionValue("solve_relaxation", True)
    highs.run()
    relaxed = highs.getInfo().objective_function_value
    assert 0.998 * relaxed < tg.solve(instance, iterations=400).lower_bound <= relaxed * (1 + 1e-9)


def test_the_search_stops_when_the_gap_closes():
    instance = random_instance(2, 20, 6, 3, legs=True)
    result = tg.solve(instance, iterations=10**9)
    assert (result.status, result.stop_reason) == ("optimal", "optimal")
    assert_close(result.objective, oracle.optimum(instance))


@settings(max_examples=120)
@given(restricted(), st.booleans())
def test_exact_finds_and_proves_the_optimum_from_a_poor_start(monkeypatch, raised, case, bound):
    instance, fixed, optimum = case
    assume(optimum < np.inf)
    monkeypatch.setattr(exact, "_SPARE_SHARE", 1)
    monkeypatch.setattr(exact, "_SPARE_ROUTES", 0)
    raised.clear()
    result = tg.solve(instance, iterations=0, exact=True, bound=bound, **fixed)
    assert result.status == "optimal"
    assert_close(result.objective, optimum)
    assert_consistent(instance, result)
    assert max(raised) <= optimum + 1e-9 * abs(optimum)


@pytest.mark.parametrize("seed", range(3))
def test_exact_closes_a_gap_that_the_bound_cannot(seed):
    rng = np.random.default_rng(seed)
    instance = tg.Instance(
        rng.uniform(40, 60, 8), rng.uniform(40, 60, 5), rng.uniform(0, 99, (25, 8, 5))
    )
    assert tg.solve(instance).status == "feasible"
    result = tg.solve(instance, exact=True, iterations=1, walkers=1)
    assert result.status == "optimal"
    assert_close(result.objective, oracle.optimum(instance))


def test_a_large_constant_hides_no_better_solution():
    """With it, HiGHS's default gap of 1e-4 would accept almost any solution."""
    rng = np.random.default_rng(0)
    instance = tg.Instance(
        rng.uniform(40, 60, 8), rng.uniform(40, 60, 5), 1e6 + rng.uniform(0, 99, (25, 8, 5))
    )
    assert_close(tg.solve(instance, exact=True, iterations=0).objective, oracle.optimum(instance))


@pytest.mark.parametrize("stop", ["callback", "interrupted"])
def test_a_stop_inside_highs_keeps_the_best_solution_and_bound(monkeypatch, stop):
    instance, polls, run = tg.generate("dense", 150, 30, 15), [], exact.Attempt.run
    monkeypatch.setattr(exact.Attempt, "run", lambda *arguments: polls.append(0) or run(*arguments))

    def callback(progress):
        if polls and stop == "interrupted":
            raise KeyboardInterrupt
        return bool(polls)

    searched = tg.solve(instance, iterations=30)
    result = tg.solve(instance, iterations=30, exact=True, callback=callback)
    assert (result.stop_reason, result.status) == (stop, "feasible")
    assert searched.lower_bound <= result.lower_bound < result.objective <= searched.objective


def test_a_model_that_does_not_fit_is_not_built(monkeypatch, caplog):
    monkeypatch.setattr(memory, "available", lambda: 10**6)
    monkeypatch.setattr(exact, "Model", None)
    result = tg.solve(MEDIUM, exact=True)
    assert (result.stop_reason, result.status) == ("memory_limit", "feasible")
    assert result.objective == tg.solve(MEDIUM).objective
    assert "The exact model would need about" in caplog.text


def test_the_bound_gives_way_to_the_plain_one_when_memory_is_short(monkeypatch, caplog):
    caplog.set_level("INFO")
    monkeypatch.setattr(memory, "available", lambda: 10**5)
    result = solver.solve(MEDIUM, iterations=5)
    plain = MEDIUM.cost.min(axis=(1, 2)).sum() + MEDIUM.fixed1.min() + MEDIUM.fixed2.min()
    assert_close(result.lower_bound, plain)
    assert "much weaker bound" in caplog.text
