"""The tables and columns that have no role yet. Each adds fields, is asked about, or cannot
matter."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from itertools import chain, pairwise

from tuflp_gpu.io.files import FileError
from tuflp_gpu.io.questions import Answer, Question
from tuflp_gpu.io.tables.cells.headers import plain, words
from tuflp_gpu.io.tables.doubts import Doubts
from tuflp_gpu.io.tables.files.opening import Source
from tuflp_gpu.io.tables.files.table import Table
from tuflp_gpu.io.tables.guessing import contents, meanings
from tuflp_gpu.io.tables.guessing import vocabulary as v
from tuflp_gpu.io.tables.guessing.columns import Columns
from tuflp_gpu.io.tables.guessing.meanings import Sense
from tuflp_gpu.io.tables.guessing.places import Places
from tuflp_gpu.io.tables.guessing.sources import Sources, if_table, sheets
from tuflp_gpu.io.tables.mapping.model import IGNORE, LANES, STATES
from tuflp_gpu.support.logging import log

_MATTER = {"demand", "fixed_cost", "unit_cost", *STATES}


def attach_further(sources: Sources, places: Mapping[str, Places], doubts: Doubts) -> None:
    while sources.further:
        source, name = sources.further.popitem()
        if name not in places or (offer := places[name].offer(source, forced=True)) is None:
            raise FileError(source.table.source, f"there is no {name} to add it to")
        places[name].attach(offer, overriding=True)
    for source in filter(if_table, sources.left):
        if not any(contents.joins(source.table, ends) for ends in pairwise(places.values())):
            sources.used.add(source)  # a fault in it is reported, and needs no warning too
            with doubts.noted():
                if not _attach(source, places, sources.chosen):
                    sources.used.remove(source)


def _attach(source: Source, places: Mapping[str, Places], chosen: Container[str]) -> bool:
    table = source.table
    offers = {
        own: offer
        for own in places.values()
        if (offer := own.offer(source)) and ({*offer.fields} | offer.in_doubt) - {"id"}
    }
    title = f"{table.name} {' '.join(own.header[own.part['id']] for own in offers.values())}"
    named = {
        own: offer
        for own, offer in offers.items()
        if meanings.kinds_in(title, frozenset(own.kinds))
    }
    # A table of other sites, or of products, which are only numbered alike.
    if not named and (meanings.mentioned(table.name) or plain(table.name) in v.BREAKDOWNS):
        offers = {own: offer for own, offer in offers.items() if not own.ids.are_counted}
    offers = named or offers
    shares = {own: 1 if own.ids.are_counted else own.id_column(table)[0] for own in offers}
    offers = {own: offer for own, offer in offers.items() if shares[own] == max(shares.values())}
    # Coordinates say little about whose they are; a demand or a fixed cost says more.
    offers = {
        own: offer for own, offer in offers.items() if _MATTER & {*offer.fields, *offer.in_doubt}
    } or offers
    adding = [own for own, offer in offers.items() if own.news_in(offer)]
    whole = [own for own in adding if len(own.ids) == len(table.row_numbers)]
    evident = named or meanings.says(table.name, v.FIELD_TABLES | v.MONEY | v.FIXED)
    if (
        len(adding) == 1
        and (len(offers) == 1 or whole)
        and (evident or not adding[0].ids.are_counted)
    ):
        adding[0].attach(offers[adding[0]])
        return True
    rivals = [
        own for own, offer in offers.items() if any(map(own.part_with, _MATTER & {*offer.fields}))
    ]
    # A site in many rows is the end of some lanes.
    rivals = [
        own
        for own in rivals
        if own.name not in chosen
        and (
            own.name == "users" or offers[own].table.text(offers[own].part["id"]).is_unique().all()
        )
    ]
    if not (adding or rivals):
        return False
    answers = [
        sheets(f"if it is about {own.source}", (f"{own.name}+", source)) for own in adding or rivals
    ]
    doubt = (
        "its ids do not show whose it is"
        if adding
        else f"it gives fields that {rivals[0].source} gives too"
    )
    raise Question(table.source, doubt, [*answers, sheets("to leave it out", (IGNORE, source))])


def ask_about_demand(sources: Sources, users: Places, matters: bool) -> None:
    """Where no column is known to hold it; or a table that is not named for it does, beside other
    quantities. ``matters`` is False if each cost is a user's whole."""
    main, holder = users.main, users.part_with("demand")
    weak = holder and holder is not main and "demand" not in words(holder.table.name)
    if "demand" in main.chosen or (users.is_settled("demand") and not weak):
        return
    answers, about, without = (
        [],
        [],
        sheets("", (IGNORE, holder.part.source)).args if holder else (),
    )
    others = (
        own for own in filter(if_table, sources.left) if not contents.amount_columns(own.table)
    )
    for columns in filter(None, [*users.parts, *map(users.offer, others)] if matters else ()):
        found, source = _quantities(columns), columns.part.source
        found = [
            k
            for k in found
            if not holder
            or (columns is not holder and meanings.says(columns.header[k], v.QUANTITIES))
        ]
        joining = () if columns in users.parts else sheets("", ("users+", source)).args
        about += [source] * bool(found)
        for own in [*([k] for k in found[:12]), *[found] * (len(found) > 1)]:
            what = f"{'the sum of ' * (len(own) > 1)}{columns.table.titles(own)}"
            answer = columns.answer(f"if it is {what} of {source.title!r}", "demand", *own)
            answers.append(Answer(answer.meaning, without + joining + answer.args))
    lost = [own for own in sources.left if "demand" in words(own.name) and own not in about]
    doubt, last = (
        "no column is known to hold the demand",
        main.answer("to count each user as 1", "demand"),
    )
    if holder:
        doubt, title = "more than one table may hold the demand", holder.part.source.title
        last = holder.answer(f"if it is that of {title!r}", "demand", *holder.fields["demand"])
    elif lost:
        doubt = (
            f"{lost[0].title!r} seems to hold the demand, but no "
            "column has the ids of this table; mend the ids"
        )
    if answers or (lost and not holder):
        sources.used.update(about, lost)
        main.ask(["demand"], doubt, [*answers, last])
    elif not holder:
        say = log.warning if main.free() else log.info
        say("%s has no demand column, so each row counts 1.", users.source)


def _quantities(columns: Columns) -> list[int]:
    coordinates = {word for axis in ("lat", "lon", "x", "y") for word in v.OUTRIGHT[axis]}
    others = frozenset(coordinates | v.KINDS["level1"] | v.KINDS["level2"])
    return [
        k
        for k in columns.numbers()
        if not meanings.says(columns.header[k], others)
        and meanings.kind_of(columns.header[k]) not in v.BREAKDOWNS
    ]


def ask_about_capacities(levels: Iterable[Places]) -> None:
    for columns in (part for own in levels if not own.is_settled("capacity") for part in own.parts):
        if found := [
            k
            for k in columns.where(meanings.is_capacity)
            if not meanings.holds_money(columns.table, k)
        ]:
            columns.ask_which("capacity", found, [columns.answer("there is none", "capacity")])


def ask_about_money(sources: Sources, places: Mapping[str, Places], doubts: Doubts) -> None:
    """A table with costs for known places, or of further sites, would change the answer. It is no
    question where another table was chosen for the part that it could play."""
    found: dict[Source, list[Answer]] = {}
    chosen, legs = sources.chosen, dict(zip(LANES, pairwise(places.values()), strict=False))
    for source in (own for own in filter(if_table, sources.left) if _is_priced(own.table)):
        fitting = [name for name, ends in legs.items() if contents.joins(source.table, ends) >= 0.5]
        sites = contents.headers_suggest(source) == "level1" and meanings.mentioned(source.name)
        rivals = {meanings.table_named(source.name), *(fitting or ("level2", *(sites or ())))}
        if (rivals - {"users"}) & chosen.keys() or not (
            fitting or sites or _touches_sites(source.table, places)
        ):
            continue
        found[source] = [
            sheets(f"if {source.title!r} holds {name}", (name, source)) for name in fitting
        ]
        if sites and len(places) == 2:
            found[source].append(sheets(f"if {source.title!r} is level 2", ("level2", source)))
    if found:
        sources.used.update(found)
        titles = " and ".join(repr(own.title) for own in found)
        doubt = (
            f"the costs in {titles} would be left out: the model has two levels "
            "of sites at most, and one table of costs for each leg"
        )
        leaving = sheets("to leave them out", *((IGNORE, own) for own in found))
        doubts.add(Question(sources.container, doubt, [leaving, *chain(*found.values())]))


def _is_priced(table: Table) -> bool:
    columns = range(min(len(table.header), contents.WIDEST))
    return contents.matrix_holds(table) in ("cost", "rate") or any(
        meanings.holds_money(table, k) for k in columns
    )


def _touches_sites(table: Table, places: Mapping[str, Places]) -> bool:
    if any(
        meanings.site_sense(own) is Sense.FIXED for own in table.header[: contents.WIDEST]
    ) and any(
        own.id_column(table)[0] >= 0.5 and not own.ids.are_counted for own in places.values()
    ):
        return True
    titles = (table.name, *table.header[:3])
    about = any(meanings.mentioned(own) or meanings.says(own, v.LANE) for own in titles)
    return about and any(
        own.id_column(table)[0] >= 0.5 for name, own in places.items() if name != "users"
    )
