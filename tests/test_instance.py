import pickle

import numpy as np
import pytest

import tuflp_gpu as tg
from tests.oracle import random_instance

ONES = np.ones((2, 2, 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 1], [1], np.ones((2, 3, 1))), r"cost has shape \(2, 3, 1\); expected \(any, 2, 1\)"),
        (([[1, 1]], [1], ONES), "fixed1 has shape"),
        (([1, np.nan], [1], ONES), r"fixed1\[1\] is nan"),
        (([1, 1], [1], ONES * [[[1], [-np.inf]]]), r"cost\[0, 1, 0\] is -inf"),
        (([1, 1], [1], np.ones((0, 2, 1))), "cost is empty"),
        ((["a", "b"], [1], ONES), "fixed1 must hold real numbers"),
        (([1, 1j], [1], ONES), "fixed1 must hold real numbers"),
        (([1, 1], [1], [[[1], [1]], [[1]]]), "cost is not an array"),
        (([1, 1], [1], np.ma.masked_equal(ONES, 1)), "masked"),
        ((np.ones(2**20), [1], ONES), "the limit is 1,048,575"),
        (([1], np.ones(65_536), ONES), "the limit is 65,535"),
        ((np.ones(10**6), np.ones(4097), ONES), "the limit is 4,096 beside 1,000,000"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(tg.InputError, match=message):
        tg.Instance(*arguments)


@pytest.mark.parametrize("demand", [[1, -1], [1, np.inf], [1, np.nan], [1]])
def test_bad_demand_is_refused(demand):
    with pytest.raises(ValueError, match="demand"):
        tg.Instance.from_legs([1], [1], [[1], [1]], [[1]], demand)


def test_a_fault_far_down_is_placed_exactly():
    cost1 = np.ones((70_000, 4))
    cost1[69_001, 2] = np.nan
    with pytest.raises(tg.InputError, match=r"cost1\[69001, 2\]"):
        tg.Instance.from_legs(np.ones(4), [1], cost1, np.ones((4, 1)))


def test_an_instance_cannot_be_changed_from_outside():
    cost = ONES.copy()
    view = cost.view()
    view.flags.writeable = False
    for instance in (tg.Instance([1, 1], [1], cost), tg.Instance([1, 1], [1], view)):
        cost += 1
        assert instance.cost.max() == 1
        with pytest.raises(ValueError, match="read-only"):
            instance.cost[0] = 5
        with pytest.raises(AttributeError, match="immutable"):
            instance.cost = cost


def test_an_instance_stays_immutable_through_pickle():
    instance = random_instance(0, 3, 2, 2, legs=True)
    copy = pickle.loads(pickle.dumps(instance))
    assert copy.cost1.tolist() == instance.cost1.tolist()
    assert not copy.cost1.flags.writeable


def test_ids_must_be_unique_and_complete():
    for ids, message in ((("a", "a"), "more than once"), (("a",), "1 ids for 2 users")):
        with pytest.raises(tg.InputError, match=message):
            tg.Instance([1, 1], [1], ONES, labels=tg.Labels((ids, ("x", "y"), ("x",))))


def test_the_generator_is_seeded_and_has_both_shapes():
    first, again, other = (tg.generate("geometric", 9, 4, 3, seed) for seed in (1, 1, 2))
    assert first.cost1.tolist() == again.cost1.tolist() != other.cost1.tolist()
    assert tg.generate("dense", 9, 4, 3).cost.shape == (9, 4, 3)
    with pytest.raises(tg.InputError, match="of memory"):
        tg.generate("dense", 10**8, 10**4, 10**4)


def test_every_public_name_loads():
    assert all(getattr(tg, name).__name__ == name for name in tg.__all__)
