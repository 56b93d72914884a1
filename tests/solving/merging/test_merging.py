"""The stages for many users, on instances that are small enough for HiGHS and brute force."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import tuflp_gpu as tg
from tests import oracle
from tests.conftest import slow
from tests.evaluation.backends.cuda.test_device import steps_of
from tests.legs.networks import SHAPES, any_twins, towns
from tuflp_gpu.solving.merging import cells, one_level
from tuflp_gpu.solving.run import Run


@pytest.fixture(autouse=True)
def _merge_few_users(monkeypatch):
    monkeypatch.setattr(cells, "_FEWEST_USERS", 1)
    monkeypatch.setattr(cells, "CELLS", 60)


def bounds_of(monkeypatch, instance):
    """Each bound for the whole instance as it is computed; a Result caps it at the objective."""
    bounds, raise_bound = [], Run.raise_bound

    def noting(run, bound):
        bounds.extend([bound] * (run.constraints.instance.demand is instance.demand))
        raise_bound(run, bound)

    monkeypatch.setattr(Run, "raise_bound", noting)
    return bounds


@pytest.mark.parametrize("shape", [*SHAPES, "matrix"])
def test_the_answer_and_the_bound_are_near_the_optimum(monkeypatch, shape):
    instance = towns(0, 200, 24, 4, shape)
    optimum, bounds = oracle.highs_optimum(instance), bounds_of(monkeypatch, instance)
    result = tg.solve(instance)
    oracle.assert_consistent(instance, result)
    assert result.objective <= 1.005 * optimum
    assert 0.95 * optimum < max(bounds) <= optimum and len(bounds) > 2


@settings(max_examples=60)
@given(
    instance=any_twins(users=30, sites1=6).map(lambda pair: pair[0])
    | st.builds(
        oracle.random_instance,
        oracle.seeds,
        *(st.just(size) for size in (20, 5, 3, True)),
        st.sampled_from(oracle.KINDS),
    ),
    seed=oracle.seeds,
    lanes=st.sampled_from([1, 64]),
)
def test_no_bound_is_false_and_a_proof_still_ends(instance, seed, lanes):
    status = np.random.default_rng(seed).choice([0] * 9 + [1, -1], instance.n1 + instance.n2)
    assume((optimum := oracle.optimum(instance, status)) < np.inf)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(one_level, "_MOST_LANES", lanes)
        patch.setattr(cells, "CELLS", 6)
        bounds = bounds_of(patch, instance)
        result = tg.solve(instance, iterations=6, exact=True, **oracle.fixing(instance, status))
    assert result.status == "optimal" and max(bounds) <= optimum + 1e-15 * abs(optimum)
    oracle.assert_close(result.objective, optimum)


@pytest.mark.parametrize(
    "counts", [[(3, 3), (1, 4)], slow([(9, 12), (3, 3)]), slow([(1, 24), (1, 1)])]
)
def test_counts_hold_in_every_stage(monkeypatch, counts):
    instance = towns(1, 150, 24, 4)
    optimum, bounds = oracle.highs_optimum(instance, None, counts), bounds_of(monkeypatch, instance)
    result = tg.solve(instance, sites1=counts[0], sites2=counts[1], iterations=200)
    for sites, (fewest, most) in zip((result.open1, result.open2), counts, strict=True):
        assert fewest <= len(sites) <= most
    assert 0.93 * optimum < max(bounds) <= optimum <= result.objective * (1 + 1e-9) < 1.01 * optimum


def test_every_backend_takes_the_same_steps(backend):
    instance, options = towns(2, 40, 8, 2), {"iterations": 12, "walkers": 2, "bound": False}
    assert steps_of(instance, backend, **options) == steps_of(instance, "cpu", **options)


def test_a_start_is_never_made_worse():
    instance = towns(3, 200, 24, 4)
    best = tg.solve(instance, exact=True)
    assert tg.solve(instance, start=best, iterations=3).objective == best.objective
