"""Which rows a draft may leave out, once building has found that they cannot be used."""

from __future__ import annotations

from tuflp_gpu.tables.guessing.columns import Columns
from tuflp_gpu.tables.guessing.draft import Draft, Weight
from tuflp_gpu.tables.guessing.rules import repeats
from tuflp_gpu.tables.guessing.rules.lane_ends import holds_both_legs
from tuflp_gpu.tables.mapping.model import LANES
from tuflp_gpu.tables.mapping.rows import Fate, Strays

_RETURN_TRIPS = {LANES["lanes1"], LANES["lanes2"]}


def amend(draft: Draft, strays: Strays) -> None:
    """Those that this does not add to the mapping stop the run."""
    lanes = next(columns for columns in draft.lane_tables() if columns.part is strays.part)
    rule = {
        Fate.DEARER_ROWS: assume_the_cheapest_row_counts,
        Fate.OTHER_USERS: assume_other_users_need_nothing,
        Fate.OTHER_PAIRS: assume_other_pairs_are_no_lanes,
    }[strays.fate]
    if rule(draft, lanes, strays):
        strays.part.leave_out.add(strays.fate)


def assume_the_cheapest_row_counts(draft: Draft, lanes: Columns, strays: Strays) -> bool:
    """``lanes(customer, depot, carrier, cost)`` has a row for each carrier."""
    keys = [lanes.part[end] for end in LANES[lanes.name] if end in lanes.fields]
    column = repeats.differing_column(lanes, keys) if not lanes.part.is_matrix else None
    what = "route" if lanes.name == "routes" else "lane"
    text = f"of several rows for one {what} the cheapest counts ({len(strays.rows):,} left out)"
    answers = [] if column is None else repeats.keeping_one(draft, lanes, column)
    draft.assume(
        Weight.ROWS, lanes.table.source, text + repeats.how_they_differ(lanes, column), answers
    )
    return True


def assume_other_users_need_nothing(draft: Draft, lanes: Columns, strays: Strays) -> bool:
    """A tariff lists customers who are not in ``customers``."""
    draft.assume(Weight.ROWS, lanes.table.source, f"{strays}; they are left out")
    return True


def assume_other_pairs_are_no_lanes(draft: Draft, lanes: Columns, strays: Strays) -> bool:
    """The distances between all places include pairs that no leg joins. But a list with costs from
    plants to customers offers lanes that the model lacks, which stops the run."""
    is_distances = lanes.part.amounts() == ["distance"]
    is_complete = lanes.part.is_matrix or len(strays.rows) >= len(draft.users.kept_ids)
    if is_distances and (
        not strays.has_direct_lanes or (is_complete and ("users", "users") in strays.pairs)
    ):
        return True
    is_between_sites = strays.pairs == {("level1", "level1")} and not holds_both_legs(draft, lanes)
    is_harmless = is_between_sites or strays.pairs <= _RETURN_TRIPS
    if not (is_harmless or (is_complete and not lanes.part.is_priced_list)):
        return False
    why = ", as the model has no direct lanes" * strays.has_direct_lanes
    draft.assume(Weight.ROWS, lanes.table.source, f"{strays}; they are left out{why}")
    return True
