"""Tables with coordinates or a list of lanes never become a matrix."""

import numpy as np
import pytest

import tuflp_gpu as tg
from tests import oracle
from tuflp_gpu.legs.first_leg import FirstLeg

M, N1 = 60, 30
RNG = np.random.default_rng(0)
HOMES, DEPOTS = RNG.uniform(0, 50, (M, 2)), RNG.uniform(0, 50, (N1, 2))
LENGTHS = np.linalg.norm(HOMES[:, None] - DEPOTS, axis=2)
LISTED = np.sort(LENGTHS, axis=1)[:, [3]] >= LENGTHS
HANDLING, DEMAND = RNG.uniform(0, 3, N1), RNG.integers(1, 5, M)
USERS = {"id": [f"u{k}" for k in range(M)], "demand": DEMAND, "x": HOMES[:, 0], "y": HOMES[:, 1]}
SITES = {"id": [f"d{k}" for k in range(N1)], "x": DEPOTS[:, 0], "y": DEPOTS[:, 1]}
SITES |= {"fixed_cost": np.full(N1, 40), "unit_cost": HANDLING}
ENDS = {
    name: [f"{name[0].replace('l', 'd')}{k}" for k in own]
    for name, own in zip(("users", "level1"), np.nonzero(LISTED), strict=True)
}


@pytest.mark.parametrize(
    ("options", "costs"),
    [
        ({"rate1": 2}, 2 * LENGTHS),
        ({"lanes1": {**ENDS, "cost": 3 * LENGTHS[LISTED]}}, np.where(LISTED, 3 * LENGTHS, np.inf)),
        (
            {"lanes1": {**ENDS, "distance": LENGTHS[LISTED]}, "rate1": 2},
            np.where(LISTED, 2 * LENGTHS, np.inf),
        ),
    ],
    ids=["coordinates", "costs", "distances"],
)
def test_no_matrix_is_made_until_one_is_asked_for(tmp_path, monkeypatch, options, costs):
    with monkeypatch.context() as patch:
        patch.setattr(FirstLeg, "array", property(lambda leg: pytest.fail("a matrix was made")))
        tg.write(
            tg.read_tables(users=USERS, level1=SITES, max_lane1=14.5, **options), tmp_path / "a.npz"
        )
        result = tg.solve(instance := tg.read(tmp_path / "a.npz"), exact=True)
        for ending in ("json", "csv", "xlsx", "png"):
            tg.write_result(result, tmp_path / f"plan.{ending}")
        own, reported = LENGTHS[np.arange(M), result.assignment[:, 0]], result.to_dict()
        oracle.assert_close(reported["distances"], own)
        oracle.assert_close(
            reported["cost_parts"]["handling"], DEMAND @ HANDLING[result.assignment[:, 0]]
        )
    oracle.assert_close(instance.cost1, np.where(LENGTHS > 14.5, np.inf, costs + HANDLING))
    oracle.assert_close(result.objective, oracle.highs_optimum(instance))
    if "distance" in options.get("lanes1", ()):
        oracle.assert_close(instance.labels.distances, np.where(LISTED, LENGTHS, np.inf))


def test_users_alone_are_their_own_candidates():
    instance = tg.read_tables(users=USERS, fixed1=100)
    assert instance.labels.ids[1] == instance.labels.ids[0] and set(instance.fixed1) == {100}
    oracle.assert_close(instance.cost1, np.linalg.norm(HOMES[:, None] - HOMES, axis=2))
    with pytest.raises(tg.InputError, match="level1 table is missing"):
        tg.read_tables(users=USERS)
