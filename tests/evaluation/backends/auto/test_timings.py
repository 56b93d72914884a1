"""The choice of a side, on made-up times."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tuflp_gpu.evaluation.backends.auto.timings import GPU, HOST, Timings

sides = st.sampled_from([HOST, GPU])
seconds = st.floats(1e-5, 1.0)


def play(timings, calls, times, key="scan"):
    """The sides that so many calls go to, if each side takes its time."""
    chosen = []
    for _ in range(calls):
        record, side = timings.choose(key)
        timings.note(record, side, times[side], 1)
        chosen.append(side)
    return chosen


@given(sides, seconds, st.floats(1 / 30, 30))
def test_a_long_run_takes_little_longer_than_on_the_faster_side(first, host, ratio):
    times, calls = (host, host * ratio), 3000
    taken = sum(times[side] for side in play(Timings(first), calls, times))
    assert taken <= 1.1 * calls * min(times)


@given(st.lists(seconds, min_size=1, max_size=30), st.floats(1, 1000))
def test_many_classes_together_lose_a_small_share_and_one_trial(hosts, ratio):
    timings, taken = Timings(HOST), 0.0
    for _ in range(20):
        for key, host in enumerate(hosts):
            (side,) = play(timings, 1, (host, host * ratio), key)
            taken += host * ratio if side == GPU else host
    # A short first call is made twice, and several classes may be between their two.
    assert taken <= 1.05 * 20 * sum(hosts) + max(hosts) * ratio + 0.05 * len(hosts)


@pytest.mark.parametrize("first", [HOST, GPU])
def test_each_class_has_its_own_side(first):
    timings = Timings(first)
    for _ in range(300):
        small, large = play(timings, 1, (1e-5, 1e-4), 1), play(timings, 1, (0.01, 0.001), 9)
    assert (small, large, timings.gpu_is_ahead) == ([HOST], [GPU], True)


def test_it_goes_back_when_the_gpu_slows_down_and_forth_when_it_recovers():
    timings = Timings(HOST)
    assert play(timings, 50, (0.01, 0.001))[-1] == GPU
    assert play(timings, 50, (0.01, 0.09)).count(GPU) <= 3 and not timings.gpu_is_ahead
    assert play(timings, 500, (0.01, 0.001))[-200:].count(GPU) > 195


def test_one_slow_call_changes_nothing():
    timings = Timings(GPU)
    play(timings, 200, (0.01, 0.001))
    assert play(timings, 1, (9.0, 9.0)) == [GPU]
    assert play(timings, 20, (0.01, 0.001)).count(GPU) >= 19
