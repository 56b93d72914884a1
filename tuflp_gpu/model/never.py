"""Finds the lanes of a plan whose cost, such as 1e9, can only have meant "never"."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tuflp_gpu.instance import first_leg
from tuflp_gpu.legs.spatial import SpatialLeg
from tuflp_gpu.model.breakdown import Breakdown
from tuflp_gpu.model.solution import names, site_title
from tuflp_gpu.support.arrays import Floats

# People write "never" as a row of nines or a power of ten, from the first of these on. From the
# second on, that is plain even with no other cost to hold it against.
_LEAST_MARK, _PLAIN_MARK = 9999, 999_999
# Times the plan's usual cost: for such a mark, and for any other amount of a million or more.
_MARK_TIMES, _ANY_TIMES = 100, 10_000


def never_note(plan: Breakdown) -> str | None:
    """A warning that names the dearest such lane. Benchmark files, which have no ids, get none."""
    instance, routes = plan.instance, plan.routes
    if instance.labels is None or not len(routes.users):
        return None
    costs = _lane_costs(plan)
    suspect = _means_never(costs, np.resize(plan.demand[routes.users], len(costs)))
    if not suspect.any():
        return None
    worst = int(np.where(suspect, costs, 0).argmax())
    is_inbound, route = divmod(worst, len(routes.users))
    site = site_title(instance, int(routes.sites1[route]))
    if is_inbound:
        lane = f"{site_title(instance, instance.n1 + int(routes.sites2[route]))} to {site}"
    else:
        lane = f"{site} to {names(instance, 0, [int(routes.users[route])])[0]}"
    return (
        f"The plan uses the lane from {lane}, whose cost of {costs[worst]:,.12g} seems to mean "
        '"never". To forbid a lane, leave its cost empty.'
    )


def _lane_costs(plan: Breakdown) -> Floats:
    """Without handling: each route's first leg, and then each one's second. A first leg that is
    made from coordinates counts 0, as nobody wrote it."""
    instance, (users, sites1, sites2, _) = plan.instance, plan.routes
    assert instance.labels
    handling = instance.labels.unit_costs
    if handling is None:
        handling = np.zeros(instance.n1 + instance.n2)
    handling1, handling2 = handling[sites1], handling[instance.n1 + sites2]
    if instance.cost is not None:
        whole: Floats = instance.cost[users, sites1, sites2]
        return whole - plan.demand[users] * (handling1 + handling2)
    assert instance.cost2 is not None
    leg = first_leg(instance)
    outbound = 0 * handling1 if isinstance(leg, SpatialLeg) else leg.at(users, sites1) - handling1
    return np.concatenate([outbound, instance.cost2[sites1, sites2] - handling2])


def _means_never(costs: Floats, demand: Floats) -> NDArray[np.bool_]:
    """A mark may have been written for a user's whole demand, and divided by it since."""
    with np.errstate(over="ignore"):
        totals = costs * demand
    marked = _is_mark(costs) | _is_mark(totals)
    huge = costs >= _PLAIN_MARK
    ordinary = costs[(costs > 0) & ~marked & ~huge]
    if not len(ordinary):
        return marked & (np.maximum(costs, totals) >= _PLAIN_MARK)
    usual = float(np.median(ordinary))
    return (marked & (costs >= _MARK_TIMES * usual)) | (huge & (costs >= _ANY_TIMES * usual))


def _is_mark(amounts: Floats) -> NDArray[np.bool_]:
    large = np.where(np.isfinite(amounts), np.maximum(amounts, 1), 1)
    power = 10 ** np.minimum(np.round(np.log10(large)), 308)
    is_round = np.isclose(large, power, rtol=1e-12) | np.isclose(large, power - 1, rtol=1e-12)
    return np.asarray(is_round & (large >= _LEAST_MARK))
