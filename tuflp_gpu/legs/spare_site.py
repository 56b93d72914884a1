"""A first leg with one more site, which stands for leaving a user unserved."""

from __future__ import annotations

import numpy as np

from tuflp_gpu.legs.first_leg import FirstLeg, Lanes, Matrix
from tuflp_gpu.legs.sparse import SparseLanes
from tuflp_gpu.support.arrays import Floats, freeze
from tuflp_gpu.support.memory import check_fits

_BYTES_A_LANE = 60  # while the lanes are joined


def with_spare_site(leg: FirstLeg, prices: Floats, onward: Floats) -> FirstLeg:
    """The spare site is the last, and its lanes cost the users' ``prices``.

    Unless the leg is a matrix, the result is sparse. It drops the lanes that no user would take:
    those that, with their site's cheapest ``onward`` cost, are dearer than the price.
    """
    m, n1 = leg.shape
    if isinstance(leg, Matrix):
        check_fits(8 * m * (n1 + 1), "the lanes with a site for unserved demand")
        return Matrix(freeze(np.column_stack([leg.costs, prices])))
    parts = []
    count = 0
    for lanes in leg.lanes_below(np.nextafter(prices, np.inf), onward):
        parts.append(lanes)
        count += len(lanes.users)
        check_fits(_BYTES_A_LANE * count, "the lanes that cost less than unserved demand")
    priced = np.flatnonzero(prices < np.inf)
    parts.append(Lanes(priced, np.full(len(priced), n1), prices[priced]))
    return SparseLanes.joined((m, n1 + 1), parts)
