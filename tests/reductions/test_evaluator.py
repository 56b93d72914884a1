"""An Evaluator takes and gives only the real sites."""

import pickle

import numpy as np
import pytest

import tuflp_gpu as tg
from tests import oracle
from tests.reductions.networks import all_solutions, random_network, total
from tuflp_gpu.evaluation.backends.cuda import device

BITS = np.array([1, 0, 1, 1, 1, 0], dtype=bool)


def after(net, *sites):
    return total(net, oracle.flipped(BITS, *sites))


@pytest.mark.parametrize("products", [1, 3])
def test_totals_and_neighbours_are_those_of_the_definition(backend, products):
    net = random_network(7, products)
    evaluator, batch = tg.Evaluator(net.instance(), backend), all_solutions(net)
    assert evaluator.evaluate(batch) == pytest.approx([total(net, bits) for bits in batch])
    flips = [after(net, site) for site in range(6)]
    assert evaluator.flips(BITS) == pytest.approx(flips)
    pairs = [[after(net, j, k) for k in range(3, 6)] for j in range(3)]
    assert evaluator.scan(BITS) == pytest.approx(np.array(pairs))
    swaps = [[np.inf, after(net, j, 1), np.inf] for j in (0, 2)]
    assert evaluator.swaps(BITS, 1) == pytest.approx(np.array(swaps))
    every = [*flips, *np.ravel(pairs), *np.ravel(swaps), after(net, 3, 5), after(net, 4, 5)]
    totals, sites = evaluator.best_moves(BITS, top=8)
    assert totals == pytest.approx(sorted(every)[:8])
    assert totals == pytest.approx([after(net, *set(move)) for move in sites.tolist()])


def test_routes_descents_and_pickles():
    net = random_network(7)
    instance = net.instance()
    evaluator = pickle.loads(pickle.dumps(tg.Evaluator(instance)))
    routes, costs = evaluator.assign(BITS)
    assert {*routes[:, 0]} <= {-1, 0, 2} and (routes[:, 1] >= 0).all() and -1 in routes[:, 0]
    assert costs.sum() + net.fixed[BITS].sum() == pytest.approx(total(net, BITS))
    optima, totals = evaluator.descend(all_solutions(net))
    assert totals == pytest.approx([total(net, bits) for bits in optima])
    assert evaluator.violations([BITS, np.zeros(6)]).tolist() == [0, instance.m]
    with pytest.raises(tg.InputError, match=r"expected \(6,\)"):
        evaluator.evaluate(np.ones((2, 9), dtype=bool))


def test_a_batch_on_the_gpu_gets_its_answers_there(cuda):
    net = random_network(7)
    evaluator, batch = tg.Evaluator(net.instance(), cuda), all_solutions(net)
    on_device = device.load_cupy().empty(batch.shape, dtype=batch.dtype)
    on_device.set(batch)
    assert np.array_equal(evaluator.evaluate(on_device).get(), evaluator.evaluate(batch))
    assert np.array_equal(evaluator.scan(on_device).get(), evaluator.scan(batch))
