"""A time limit, a callback or Ctrl-C need not wait for the end of a kernel's call."""

import time

import numpy as np
import pytest

import tuflp_gpu as tg
from tuflp_gpu.reductions.unserved import Unserved
from tuflp_gpu.support.logging import WORKING, also_watching_tasks


class Enough(Exception):
    pass


def stop_work(name, done):
    if name == WORKING:
        raise Enough


@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_a_watcher_ends_a_long_call_and_the_next_is_right(name):
    rng = np.random.default_rng(0)
    users, sites = rng.random((40_000, 2)), rng.random((3000, 2))
    lanes = tg.Distances(users[: 40_000 if name == "cpu" else 300], sites)
    instance = tg.Instance.from_legs(np.zeros(3000), [0], lanes, np.zeros((3000, 1)))
    batch = np.eye(400, 3001, dtype=bool)
    batch[:, -1] = True
    evaluator = tg.Evaluator(instance, backend=name, threads=2)
    with also_watching_tasks(stop_work), pytest.raises(Enough):
        evaluator.flips(batch)
    nearest = np.linalg.norm(lanes.users[:, None] - sites[[0, 7]], axis=2).min(axis=1)
    assert evaluator.flips(batch[:1])[0, 7] == pytest.approx(nearest.sum(), rel=1e-9)


def test_the_clock_counts_the_lanes_that_are_built_for_unserved_demand(monkeypatch):
    build = Unserved.reduce
    monkeypatch.setattr(Unserved, "reduce", lambda *given: time.sleep(0.2) or build(*given))
    result = tg.solve(tg.generate("geometric", 20, 5, 2), unserved=9, iterations=1)
    assert result.seconds >= 0.2
