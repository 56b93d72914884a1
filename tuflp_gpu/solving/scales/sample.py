"""A few hundred users and the sites beside them, which show what kind of instance this is."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.instance import first_leg
from tuflp_gpu.model.constraints import Constraints

_USERS, _MOST_ADDED, _LAST_ADDED = 400, 40, 10
_PROBED_USERS = 24
# Neighbours' costs differ by less than this share of what any two sites' do.
_NEIGHBOURLY = 0.6
# If so many sites tie for a user's cheapest, as in covering, that says little about where they are.
_MANY_TIES = 16


class Sample:
    """Users are drawn by their demand, so each stands for an equal share of it."""

    def __init__(self, constraints: Constraints) -> None:
        instance = constraints.instance
        self._constraints, shares = constraints, instance.demand / instance.demand.max()
        marks = np.cumsum(shares)
        draws = np.random.RandomState(0).random_sample(_USERS)
        self._leg = first_leg(instance).of_users(np.searchsorted(marks, (1 - draws) * marks[-1]))
        self._weight = float(instance.demand.max()) * (float(marks[-1]) / _USERS)

    def has_neighbours(self) -> bool:
        """Whether a user's two cheapest sites cost other users about the same, as on a map."""
        rows = self._leg.rows(slice(0, _PROBED_USERS))
        ties = (rows == rows.min(axis=1, keepdims=True)).sum(axis=1)
        if rows.shape[1] < 2 or np.median(ties) >= _MANY_TIES:
            return False
        pairs = np.argsort(rows, axis=1, kind="stable")[:, :2]
        costs = self._leg.at(np.arange(_PROBED_USERS, _USERS)[:, None, None], pairs)
        first, second = costs[:, :, 0], costs[:, :, 1]
        between_neighbours = _typical_difference(first, second)
        return between_neighbours < _NEIGHBOURLY * _typical_difference(first, np.roll(second, 1, 1))

    def open_sites(self) -> float:
        """About how many level-1 sites it pays to open, by adding them greedily."""
        constraints, instance = self._constraints, self._constraints.instance
        assert instance.cost2 is not None
        supplies = np.where(constraints.supplied, instance.cost2.min(axis=1), np.inf)
        kept = constraints.always_open[: instance.n1]
        sites = np.unique(self._leg.cheapest(np.where(supplies < np.inf, 0, np.inf)).sites)
        opening = constraints.opening[sites]
        with np.errstate(over="ignore", invalid="ignore"):
            costs = self._leg.at(np.arange(_USERS)[:, None], sites) + supplies[sites]
            dearest = costs.max(where=costs < np.inf, initial=0)
            paid = self._leg.cheapest(np.where(kept, supplies, np.inf)).costs
            paid = np.minimum(paid, dearest + 10 * abs(dearest))
            ratios: list[float] = []  # of what each added site saves, to what it costs
            while len(ratios) < _MOST_ADDED:
                savings = self._weight * np.maximum(paid[:, None] - costs, 0).sum(axis=0)
                best = int(np.nan_to_num(savings - opening, nan=-np.inf).argmax())
                if not savings[best] > opening[best]:
                    return max(1, int(kept.sum()) + len(ratios))
                ratios.append(savings[best] / opening[best] if opening[best] > 0 else np.inf)
                paid = np.minimum(paid, costs[:, best])
        # On a map, what one more site saves falls with the count to the power of 3/2.
        growth = max(1.0, float(np.median(ratios[-_LAST_ADDED:])) ** (2 / 3))
        return (int(kept.sum()) + _MOST_ADDED) * growth


def _typical_difference(costs: np.ndarray, others: np.ndarray) -> float:
    """The median, among the users who have a lane to either site."""
    with np.errstate(invalid="ignore", over="ignore"):
        differences = np.abs(costs - others)[(costs < np.inf) | (others < np.inf)]
    return float(np.sort(differences)[len(differences) // 2]) if len(differences) else np.inf
