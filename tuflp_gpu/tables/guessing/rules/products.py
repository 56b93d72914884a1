"""Which columns name products. They count only where some cost or site differs by product;
otherwise a customer's demands just add up."""

from __future__ import annotations

import polars as pl

from tuflp_gpu.support.ids import loosely
from tuflp_gpu.tables.cells.headers import plain, words
from tuflp_gpu.tables.cells.products import EVERY_PRODUCT, listed_products, product_in
from tuflp_gpu.tables.files.opening import Source
from tuflp_gpu.tables.guessing import contents, meanings
from tuflp_gpu.tables.guessing import vocabulary as v
from tuflp_gpu.tables.guessing.columns import Columns
from tuflp_gpu.tables.guessing.draft import Draft, Weight
from tuflp_gpu.tables.guessing.evidence import HALF
from tuflp_gpu.tables.guessing.meanings import Sense
from tuflp_gpu.tables.guessing.places import Context, Places
from tuflp_gpu.tables.guessing.sources import sheets
from tuflp_gpu.tables.mapping.formulas import sum_of
from tuflp_gpu.tables.mapping.model import BY_PRODUCT, CAPACITY_BY_PRODUCT, IGNORE
from tuflp_gpu.tables.questions import Question

_SAMPLE = 200_000
# What a header may say beside its product.
_OF_DEMAND = v.DEMAND | v.PRODUCTS | v.UNITS | v.PERIODS | {"per", "of", "for"}


def take_a_column_for_each_product(columns: Columns, context: Context) -> None:
    """``customers(id, dry, chilled)`` beside costs by those products; and ``production_cost(plant,
    dry, chilled)`` beside demands for them."""
    field, said = BY_PRODUCT[columns.name], columns.switch("product_columns")
    if not columns.settled(field) and said is not False:
        find = _demand_columns if columns.name == "users" else _cost_columns
        if found := find(columns, context):
            columns.fields[field] = sum_of(*found)
            said = True
    columns.part.product_columns = bool(said) and field in columns.fields


def _demand_columns(columns: Columns, context: Context) -> list[int]:
    def is_a_demand(header: str) -> bool:
        product = product_in(header, context.products.in_costs)
        return product is not None and {*words(header)} - {*words(product)} <= _OF_DEMAND

    found = [k for k in columns.headed(is_a_demand) if k and not columns.table.holds_text(k)]
    has_rows_by_product = columns.headed(meanings.names_products)
    return [] if has_rows_by_product and not columns.part.transposed else found


def _cost_columns(columns: Columns, context: Context) -> list[int]:
    def is_a_unit_cost(header: str) -> bool:
        if product_in(header, context.products.in_demand) is None:
            return False
        return meanings.site_sense(f"{title} {header}") is Sense.BY_UNIT

    title = columns.table.name if columns.is_further else ""
    return [k for k in columns.headed(is_a_unit_cost) if k and not columns.table.holds_text(k)]


def take_template_sheets(draft: Draft) -> None:
    """``products1(id, product, unit_cost)`` is about level 1."""
    for source in draft.sources.tables_left():
        level = v.PRODUCT_SHEETS.get(plain(source.name))
        if level and source.table.header[:2] == ["id", "product"]:
            draft.sources.further[source] = level
            draft.sources.used.add(source)


def take_product_columns(draft: Draft) -> None:
    """``lanes(customer, depot, product, cost)`` beside ``demand(customer, product, demand)``."""
    demand = draft.users.part_with("demand") or draft.users.main
    column = (
        demand.part["product"] if "product" in demand.fields else _product_column(demand, draft)
    )
    if demand.part.product_columns:
        names = _named_by_headers(demand, draft)
    elif column is not None:
        names = listed_products(demand.part.whole_table, column)
    else:
        return
    _attach_tables_of_products(draft, names)
    found = {own: _column_with(own, names) for own in _tables_of_costs(draft, demand)}
    is_ordered = any(own.chosen.get("product") for own in draft.tables())
    is_ordered |= bool(demand.switch("product_columns"))
    differs = any(own.part.product_columns for own in found) or any(
        _differs_by_product(draft, own, k, names) for own, k in found.items() if k is not None
    )
    if not (is_ordered or differs):
        demand.part.product_columns = False
        return
    found[demand] = None if demand.part.product_columns else column
    for columns, own in found.items():
        if own is not None:
            columns.fields["product"] = sum_of(own)


def _named_by_headers(demand: Columns, draft: Draft) -> list[str]:
    headers = (demand.header[term.column] for term in demand.fields["demand"])
    return [product_in(own, draft.context.products.in_costs) or own for own in headers]


def _unused_columns(columns: Columns) -> list[int]:
    """Also those that ``--where`` tests, and none if a flag has settled the product."""
    if columns.settled("product") or columns.part.repeated:
        return []
    taken, head = columns.used() | columns.ignored, columns.table.head(_SAMPLE)
    unused = (k for k in range(min(len(columns.header), contents.WIDEST)) if k not in taken)
    labels = [k for k in unused if meanings.names_products(columns.header[k]) or head.holds_text(k)]
    return [column for column in labels if listed_products(columns.table, column)]


def _product_column(demand: Columns, draft: Draft) -> int | None:
    """Of those named so, the one whose values the costs have; or any that has mostly those."""
    known = draft.context.products.in_costs
    unused = _unused_columns(demand)
    named = [column for column in unused if meanings.names_products(demand.header[column])]
    shares = {k: _share_known(listed_products(demand.table, k), known) for k in unused}
    held = [column for column in unused if shares[column] >= HALF]
    return max(named or held, key=shares.__getitem__, default=None)


def _share_known(names: list[str], known: list[str]) -> float:
    """Of whichever list is the shorter."""
    ours, theirs = ({loosely(name) for name in own} - EVERY_PRODUCT for own in (names, known))
    return len(ours & theirs) / max(1, min(len(ours), len(theirs)))


def _column_with(columns: Columns, names: list[str]) -> int | None:
    """The one that has these products. One that is named so must be read even if it has others."""
    if "product" in columns.fields:
        return columns.part["product"]
    shares = {
        k: _share_known(listed_products(columns.table, k), names) for k in _unused_columns(columns)
    }
    named = [column for column in shares if meanings.names_products(columns.header[column])]
    held = [column for column in shares if shares[column] >= HALF]
    return max(named or held, key=shares.__getitem__, default=None)


def _tables_of_costs(draft: Draft, demand: Columns) -> list[Columns]:
    """A table that lists the users as sites too has only what they want."""
    sites = [columns for places in draft.levels for columns in places.parts]
    sites = [own for own in sites if own.part.source is not demand.part.source or own.part.where]
    return sites + [own for own in draft.lane_tables() if own.name != "routes" and own.is_usable]


def _differs_by_product(draft: Draft, columns: Columns, column: int, names: list[str]) -> bool:
    """False if ``--where`` has left one product, or if each has the same rows."""
    table = columns.table
    listed = set(map(loosely, listed_products(table, column)))
    kept_by_where = len(listed) == 1 and len(listed_products(columns.part.whole_table, column)) > 1
    if kept_by_where or not _share_known(list(listed), names):
        return False
    if not listed >= set(map(loosely, names)) or _lacks_sites(draft, columns):
        return True
    read = columns.used() | {*(columns.free() if columns.part.is_matrix else ())}
    if "capacity" in columns.fields:  # which adds up
        read -= {term.column for term in columns.fields["capacity"]}
    frame = pl.DataFrame({str(k): table.columns[k] for k in {*read, column}})
    return frame.n_unique() != len(listed) * frame.n_unique(subset=list(map(str, read - {column})))


def _lacks_sites(draft: Draft, columns: Columns) -> bool:
    """Those would carry no product."""
    if not columns.is_further or "capacity" in columns.fields:
        return False
    listed = columns.table.text(columns.part["id"]).n_unique()
    return listed < len(draft.places[columns.name].kept_ids)


def _attach_tables_of_products(draft: Draft, names: list[str]) -> None:
    """``makes(plant, product)`` adds no field, and says which products each site can carry."""
    for source in draft.sources.tables_left():
        if draft.users.is_listed_in(source.table) and not draft.users.ids.are_counted:
            continue
        offers = {places: _offer_of_products(places, source, names) for places in draft.levels}
        fitting = [(places, offer) for places, offer in offers.items() if offer]
        if len(fitting) == 1:
            _attach(draft, source, *fitting[0])


def _offer_of_products(sites: Places, source: Source, names: list[str]) -> Columns | None:
    if (offer := sites.offer(source)) is None or (column := _column_with(offer, names)) is None:
        return None
    is_named = sites.is_named_by(offer.header[offer.part["id"]]) or not sites.ids.are_counted
    has_them = _share_known(listed_products(offer.table, column), names) >= HALF
    return offer if is_named and has_them else None


def _attach(draft: Draft, source: Source, sites: Places, offer: Columns) -> None:
    leaving_out = sheets("to leave it out", (IGNORE, source))
    if "unit_cost" in offer.fields and (earlier := sites.part_with("unit_cost")):
        doubt = f"it has unit costs by product, and {earlier.table.source} has unit costs too"
        answers = [sheets("to use these", (f"{sites.name}+", source)), leaving_out]
        draft.doubts.add(Question(source.table.source, doubt, answers))
    elif len(offer.fields) == 1 and not offer.quantities() and not offer.in_doubt:
        sites.attach(offer)
        text = "a site is taken to carry only the products for which it has a row"
        draft.assume(Weight.ROWS, source.table.source, text, [leaving_out])
    else:
        return
    draft.sources.used.add(source)


def refuse_capacities_by_product(draft: Draft) -> None:
    """With ``--capacities``: ``capacity(plant, product, capacity)``, or ``plants(id, capacity_dry,
    capacity_chilled)``, beside demands for those products."""
    names = draft.context.products.in_demand or draft.context.products.in_costs
    for sites in draft.levels if draft.needs_capacities and names else ():
        for columns in sites.parts:
            limits = [
                k
                for k in columns.headed(meanings.is_capacity)
                if product_in(columns.header[k], names)
            ]
            if len(limits) > 1 and not sites.is_settled("capacity"):
                adding = columns.answer("to add them up", "capacity", *limits)
            elif _has_capacity_rows(columns, names):
                limits = [columns.part["capacity"]]
                adding = columns.setting("to add them up", "product", "")
            else:
                continue
            doubt = f"{columns.table.titles(limits)} is {CAPACITY_BY_PRODUCT}"
            columns.ask(doubt, [adding], ["capacity"], limits)


def _has_capacity_rows(columns: Columns, names: list[str]) -> bool:
    """Building judges a table whose product column is read."""
    if (
        "capacity" not in columns.fields
        or "id" not in columns.fields
        or "product" in columns.fields
    ):
        return False
    column = _column_with(columns, names)
    has_several = not columns.table.text(columns.part["id"]).is_unique().all()
    return column is not None and has_several and len(listed_products(columns.table, column)) > 1


def assume_capacity_is_shared(draft: Draft) -> None:
    """In ``plants(id, product, unit_cost, fixed_cost, capacity)``, each row repeats the site's."""
    for sites in draft.levels:
        columns = sites.part_with("capacity")
        if columns is None or not {"id", "product", "fixed_cost"} <= {*columns.fields}:
            continue
        if not columns.table.text(columns.part["id"]).is_unique().all():
            title = columns.table.title(columns.part["capacity"])
            text = f"{title} is taken to be for all of a site's products together"
            draft.assume(Weight.ROWS, columns.table.source, text)
