"""A few hundred users and the sites beside them, which show what kind of instance this is."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.instance import first_leg
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.support.arrays import Floats, Indices

_USERS, _MOST_ADDED, _LAST_ADDED = 400, 40, 10
_PROBED_USERS = 24
# Neighbours' costs differ by less than this share of what any two sites' do.
_NEIGHBOURLY = 0.6
# If so many sites tie for a user's cheapest, as in covering, that says little about where they are.
_MANY_TIES = 16


class Sample:
    """Half of the draws go by demand and half by user, so that a few large users hide no others."""

    def __init__(self, constraints: Constraints) -> None:
        instance, self._constraints = constraints.instance, constraints
        shares = instance.demand / instance.demand.max()
        chances = (shares / shares.sum() + 1 / instance.m) / 2
        marks, draws = np.cumsum(chances), np.random.RandomState(0).random_sample(_USERS)
        users = np.searchsorted(marks, draws * marks[-1])
        self._leg = first_leg(instance).of_users(users)
        with np.errstate(over="ignore"):
            self._weights = instance.demand[users] / (_USERS * chances[users])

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
        """About how many level-1 sites must open, or pay for it, by adding them greedily."""
        constraints, instance = self._constraints, self._constraints.instance
        assert instance.cost2 is not None
        supplies = np.where(constraints.supplied, instance.cost2.min(axis=1), np.inf)
        kept = constraints.always_open[: instance.n1]
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            sites = self._candidates(supplies)
            costs = self._leg.at(np.arange(_USERS)[:, None], sites) + supplies[sites]
            paid = self._leg.cheapest(np.where(kept, supplies, np.inf)).costs
            added = self._add_sites(costs, paid, constraints.opening[sites])
        return max(1, int(kept.sum()) + added)

    def _candidates(self, supplies: Floats) -> Indices:
        """Each user's nearest site, and its best if fixed costs and second legs count too."""
        opening = self._constraints.opening[: len(supplies)]
        extras = supplies + opening * (_MOST_ADDED / self._weights.sum())
        offsets = (0, np.clip(np.nan_to_num(extras), -1e300, 1e300))
        picks = (self._leg.cheapest(np.where(supplies < np.inf, own, np.inf)) for own in offsets)
        return np.union1d(*(pick.sites for pick in picks))

    def _add_sites(self, costs: Floats, paid: Floats, opening: Floats) -> float:
        """How many are added: first so that all users have a route, and then while they pay."""
        ratios: list[float] = []  # of what each added site saves, to what it costs
        while len(ratios) < _MOST_ADDED:
            reached = (costs[paid == np.inf] < np.inf).sum(axis=0)
            savings = self._total(np.maximum(paid[:, None] - costs, 0))
            gains = np.nan_to_num(savings - opening, nan=-np.inf)
            if reached.any():
                best, ratio = int(np.lexsort((self._total(costs) + opening, -reached))[0]), np.inf
            elif gains.max() > 0:
                best = int(gains.argmax())
                ratio = savings[best] / opening[best] if opening[best] > 0 else np.inf
            else:
                return len(ratios)
            ratios.append(ratio)
            paid = np.minimum(paid, costs[:, best])
        # On a map, what one more site saves falls with the count to the power of 3/2.
        return _MOST_ADDED * max(1.0, float(np.median(ratios[-_LAST_ADDED:])) ** (2 / 3))

    def _total(self, units: Floats) -> Floats:
        """For each site, the finite ones of these amounts for all the demand."""
        return np.asarray((self._weights[:, None] * np.nan_to_num(units, posinf=0)).sum(axis=0))


def _typical_difference(costs: np.ndarray, others: np.ndarray) -> float:
    """The median, among the users who have a lane to either site."""
    with np.errstate(invalid="ignore", over="ignore"):
        differences = np.abs(costs - others)[(costs < np.inf) | (others < np.inf)]
    return float(np.sort(differences)[len(differences) // 2]) if len(differences) else np.inf
