"""Maximal covering, against plain greedy and brute force."""

import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import tuflp_gpu as tg
from tests import oracle
from tests.evaluation.backends.cuda.helpers import steps_of

RADIUS = 0.2


def covering(seed, m, n1, as_matrix=False):
    """The instance, and which sites cover which users."""
    rng = np.random.default_rng(seed)
    users, sites = rng.random((m, 2)), rng.random((n1, 2))
    users[: min(m, n1)] = sites[: min(m, n1)]
    covers = np.linalg.norm(users[:, None] - sites, axis=2) <= RADIUS
    lanes = tg.Distances(users, sites, rate=0, longest=RADIUS)
    lanes = np.where(covers, 0, np.inf) if as_matrix else lanes
    demand = rng.uniform(1, 9, m)
    return tg.Instance.from_legs(np.zeros(n1), [0], lanes, np.zeros((n1, 1)), demand), covers


def left_by_greedy(demand, covers, count):
    for _ in range(count):
        demand = demand * ~covers[:, (demand @ covers).argmax()]
    return demand.sum()


@given(oracle.seeds, st.integers(1, 8), st.booleans())
def test_the_start_is_no_worse_than_greedy(seed, count, as_matrix):
    instance, covers = covering(seed, 200, 130, as_matrix)
    result = tg.solve(instance, sites1=count, unserved=1, iterations=0, bound=False)
    assert result.objective <= left_by_greedy(instance.demand, covers, count) + 1e-9
    oracle.assert_close(result.objective, instance.demand[~covers[:, result.open1].any(1)].sum())


@given(oracle.seeds, st.integers(1, 4), st.booleans())
def test_the_cover_is_that_of_brute_force(seed, count, as_matrix):
    instance, covers = covering(seed, 40, 11, as_matrix)
    choices = np.array(list(itertools.combinations(range(11), count)))
    least = (instance.demand @ ~covers[:, choices].any(axis=2)).min()
    result = tg.solve(instance, sites1=count, unserved=1)
    oracle.assert_close(result.objective, least)
    assert result.lower_bound <= least * (1 + 1e-12)


def test_annealing_goes_on_gaining_where_lanes_tie():
    instance, covers = covering(0, 400, 130)
    options = {"sites1": 8, "unserved": 1}
    optimum = tg.solve(instance, exact=True, **options).objective
    assert optimum < 0.95 * left_by_greedy(instance.demand, covers, 8)
    oracle.assert_close(
        tg.solve(instance, iterations=2000, bound=False, **options).objective, optimum
    )


def test_every_backend_takes_the_same_steps(backend):
    instance, options = covering(1, 60, 130)[0], {"sites1": 3, "unserved": 1, "bound": False}
    assert steps_of(instance, backend, iterations=8, **options) == steps_of(
        instance, "cpu", iterations=8, **options
    )
