"""One suite for every backend: NumPy, each CPU variant, emulated CUDA, and a GPU if present."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuflp_gpu as tg
from tests import oracle
from tests.oracle import KINDS, assert_close, flipped, random_batch, random_instance
from tuflp_gpu.evaluation.backends import protocol
from tuflp_gpu.evaluation.backends.choice import choose_backend
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import Layout, Pricing, Rules
from tuflp_gpu.evaluation.neighbours import Neighbours

shapes = pytest.mark.parametrize("legs", [False, True], ids=["dense", "legs"])
prefixes = st.sampled_from([0, 1, 2, 3, 9, 1024])


def make_backend(instance, name, prefix=1024, threads=2):
    return choose_backend(KernelData(instance, prefix), name, threads, None)


def check_neighbours(instance, name, bits, prefix, reference):
    data = KernelData(instance, prefix)
    neighbours = Neighbours(data, choose_backend(data, name, 2, None))
    n1, n = instance.n1, len(bits)
    assert_close(neighbours.flips(bits), reference([flipped(bits, x) for x in range(n)]))
    pairs = [flipped(bits, x, y) for x in range(n1) for y in range(n1, n)]
    assert_close(neighbours.pairs(bits), reference(pairs).reshape(n1, -1))
    for level, sites in ((1, range(n1)), (2, range(n1, n))):
        swaps = [flipped(bits, x, y) for x in sites if bits[x] for y in sites]
        expected = reference(swaps).reshape(-1, len(sites))
        expected[:, bits[sites]] = np.inf
        assert_close(neighbours.swaps(bits, level), expected)


@shapes
@pytest.mark.parametrize("kind", KINDS)
def test_totals_are_right_and_equal_to_the_last_bit(backend, legs, kind):
    instance = random_instance(1, 70, 9, 5, legs, kind)
    batch = random_batch(2, 70, instance)
    found = tg.Evaluator(instance, backend).evaluate(batch)
    assert_close(found, oracle.totals(instance, batch))
    assert found.tolist() == tg.Evaluator(instance, "numpy").evaluate(batch).tolist()


@given(instance=oracle.instances(users=40), seed=oracle.seeds, prefix=prefixes)
def test_any_prefix_gives_the_right_totals(backend, instance, seed, prefix):
    batch = random_batch(seed, 35, instance)
    found = make_backend(instance, backend, prefix).evaluate(batch)
    assert_close(found, oracle.totals(instance, batch))


@pytest.mark.parametrize(
    ("m", "n1", "n2", "rows"),
    [(31, 31, 1, 31), (32, 32, 2, 32), (33, 33, 3, 33), (63, 2, 63, 63), (64, 1, 64, 64),
     (65, 65, 2, 65), (129, 3, 3, 511), (1, 4, 2, 512), (5, 4, 2, 513), (8200, 2, 2, 1)],
)  # fmt: skip
@shapes
def test_sizes_around_warps_words_and_tiles(backend, m, n1, n2, rows, legs):
    instance = random_instance(m, m, n1, n2, legs)
    batch = random_batch(rows, rows, instance)
    batch[0] = True
    found = tg.Evaluator(instance, backend, threads=3).evaluate(batch)
    assert_close(found, oracle.totals(instance, batch))
    assert found.tolist() == tg.Evaluator(instance, "numpy").evaluate(batch).tolist()


@shapes
def test_walks_deeper_than_a_byte_can_count(backend, legs):
    instance = random_instance(3, 4, 45, 40, legs)
    batch = np.random.default_rng(0).random((80, 85)) < 0.05
    assert_close(tg.Evaluator(instance, backend).evaluate(batch), oracle.totals(instance, batch))


def test_a_total_does_not_depend_on_its_batch(backend):
    instance = random_instance(4, 300, 6, 4, legs=True)
    batch = random_batch(5, 40, instance)
    evaluator = tg.Evaluator(instance, backend)
    alone = [evaluator.evaluate(batch[row : row + 1])[0] for row in range(6)]
    assert alone == evaluator.evaluate(batch)[:6].tolist()


def test_batches_of_any_type_and_order(backend):
    instance = random_instance(6, 10, 5, 3, legs=False)
    batch = random_batch(7, 40, instance)
    evaluator = tg.Evaluator(instance, backend)
    forms = [
        batch.astype(np.int64),
        batch.astype(np.float32),
        np.asfortranarray(batch),
        np.repeat(batch.astype(np.uint8), 2, axis=1)[:, ::2],
        batch.tolist(),
    ]
    for form in forms:
        assert_close(evaluator.evaluate(form), oracle.totals(instance, batch))
    for empty in ([], np.empty((0, 8), dtype=bool)):
        assert evaluator.evaluate(empty).shape == (0,)


def test_a_forbidden_route_stays_forbidden_at_zero_demand(backend):
    instance = tg.Instance.from_legs([1, 2], [4], [[np.inf, 7]], [[0], [0]], demand=[0])
    evaluator = tg.Evaluator(instance, backend)
    assert evaluator.evaluate([[1, 0, 1], [0, 1, 1]] * 20)[:2].tolist() == [np.inf, 6]
    assert evaluator.flips([1, 1, 1]).tolist() == [6, np.inf, np.inf]


@given(instance=oracle.instances(), seed=oracle.seeds, prefix=prefixes)
def test_every_move_is_priced_as_the_oracle_prices_it(backend, instance, seed, prefix):
    bits = random_batch(seed, 1, instance)[0]
    check_neighbours(instance, backend, bits, prefix, lambda batch: oracle.totals(instance, batch))


@shapes
@pytest.mark.parametrize(("open1", "open2"), [(0, 2), (1, 1), (1, 4), (5, 1), (2, 2), (14, 6)])
@pytest.mark.parametrize("kind", ["plain", "ties", "forbidden", "never"])
def test_scans_agree_with_evaluate(backend, legs, open1, open2, kind):
    instance = random_instance(open1 + open2, 33, 18, 7, legs, kind)
    bits = oracle.bits_of(instance, range(open1), range(open2))
    check_neighbours(instance, backend, bits, 12, tg.Evaluator(instance, "cpu").evaluate)


def test_scans_of_costs_near_the_largest_float(backend):
    cost = np.array([[[1.0, 1.7e308], [1.7e308, 2.0]]] * 3)
    scan = tg.Evaluator(tg.Instance([1, 1], [1, 1], cost), backend).scan([1, 1, 1, 1])
    assert scan.tolist() == [[8, np.inf], [np.inf, 5]]


def random_step(instance, seed, walkers):
    rng = np.random.default_rng(seed)
    n = instance.n1 + instance.n2
    states = random_batch(seed, walkers, instance).astype(np.uint8)
    states |= rng.choice(np.uint8([0, 0, 0, protocol.TABU, protocol.LOCKED]), (walkers, n))
    orders = np.column_stack([rng.integers(1, 4, walkers), rng.integers(0, 2**63, walkers)])
    rows = (int(rng.integers(1, sites + 1)) for sites in (instance.n1, instance.n2))
    layout = Layout(instance.n1, instance.n2, *rows)
    rules = Rules(Pricing(4.0, float(rng.integers(5, 500))), rng.integers(-9, 99, n), layout)
    return rules, states, orders.astype(np.uint64)


@given(instance=oracle.instances(), seed=oracle.seeds, prefix=prefixes, walkers=st.integers(1, 35))
def test_a_step_picks_the_same_moves_as_numpy(backend, instance, seed, prefix, walkers):
    rules, states, orders = random_step(instance, seed, walkers)
    found = make_backend(instance, backend, prefix).stepper(rules, walkers)(states, orders)
    assert (
        found.tolist()
        == make_backend(instance, "numpy").stepper(rules, walkers)(states, orders).tolist()
    )


@shapes
def test_a_step_picks_the_best_move(backend, legs):
    instance = random_instance(8, 20, 6, 4, legs, "ties")
    bits = np.array([1, 0, 1, 0, 0, 1, 0, 1, 1, 0], dtype=bool)
    fixed = np.concatenate([instance.fixed1, instance.fixed2]).astype(np.int64)
    step = make_backend(instance, backend).stepper(
        Rules(Pricing(1, 1e6), fixed, Layout(6, 4, 6, 4)), 1
    )
    choice = step(bits.astype(np.uint8)[None], np.uint64([[3, 5]]))[0]
    moves = [(x,) for x in range(10)] + [
        (x, y) for x in range(10) for y in range(x) if bits[x] != bits[y] or y < 6 <= x
    ]
    current, *others = oracle.totals(instance, [bits] + [flipped(bits, *move) for move in moves])
    assert choice[protocol.ANY_CHANGE] == min(others) - current
    chosen = flipped(bits, *divmod(choice[protocol.ANY_MOVE], 10))
    assert oracle.totals(instance, [chosen])[0] == min(others)


@pytest.mark.parametrize("rows", [512, 1024, 1025, 2700])
@pytest.mark.parametrize("m", [20, 350])
def test_threads_that_share_the_last_groups_of_a_batch_change_nothing(m, rows):
    instance = random_instance(9, m, 8, 4, legs=True)
    batch = random_batch(9, rows, instance)
    expected = tg.Evaluator(instance, "numpy").evaluate(batch).tolist()
    for threads in (1, 2, 3, 8):
        assert tg.Evaluator(instance, "cpu", threads).evaluate(batch).tolist() == expected


@shapes
@pytest.mark.parametrize("threads", [2, 5])
def test_threads_that_share_one_solution_change_nothing(legs, threads):
    instance = random_instance(9, 5000, 8, 4, legs)
    rules, states, orders = random_step(instance, 9, 2)
    one, many = (make_backend(instance, "cpu", threads=count) for count in (1, threads))
    assert (
        many.stepper(rules, 2)(states, orders).tolist()
        == one.stepper(rules, 2)(states, orders).tolist()
    )
    bits = np.arange(12) % 2 == 0
    scans = [tg.Evaluator(instance, "cpu", count).scan(bits).tolist() for count in (1, threads)]
    assert scans[0] == scans[1]
