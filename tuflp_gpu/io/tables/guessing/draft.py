"""Drafts a Mapping: the places first, then their lanes, then all that is left, and the checks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from tuflp_gpu.errors import InputError
from tuflp_gpu.io.questions import Question
from tuflp_gpu.io.tables.cells.headers import plain, words
from tuflp_gpu.io.tables.doubts import Doubts
from tuflp_gpu.io.tables.files.opening import Source
from tuflp_gpu.io.tables.guessing import contents, leftovers, meanings
from tuflp_gpu.io.tables.guessing import vocabulary as v
from tuflp_gpu.io.tables.guessing.agreement import check_units
from tuflp_gpu.io.tables.guessing.amounts import take_amounts
from tuflp_gpu.io.tables.guessing.columns import Columns, parse_choices
from tuflp_gpu.io.tables.guessing.geography import check_coordinates
from tuflp_gpu.io.tables.guessing.implied import check_narrow_matrix, imply
from tuflp_gpu.io.tables.guessing.lanes import check_evidence, take_ends
from tuflp_gpu.io.tables.guessing.places import Places, UnusableError
from tuflp_gpu.io.tables.guessing.roles import find_places
from tuflp_gpu.io.tables.guessing.sources import Sources, if_table, sheets
from tuflp_gpu.io.tables.mapping import model
from tuflp_gpu.io.tables.mapping.model import IGNORE, LANES, PLACES, Settings, TableMap
from tuflp_gpu.support.logging import log


def draft(
    sources: Sources,
    columns: Mapping[str, str],
    settings: Settings,
    doubts: Doubts,
    needs_capacities: bool,
) -> model.Mapping:
    """It holds only if no doubt has been noted. Those that block the rest are raised at once."""
    return _Draft(sources, parse_choices(columns), settings, doubts).run(needs_capacities)


class _Draft:
    def __init__(
        self,
        sources: Sources,
        choices: dict[str, dict[str, str]],
        settings: Settings,
        doubts: Doubts,
    ) -> None:
        self._sources, self._choices, self._settings, self._doubts = (
            sources,
            choices,
            settings,
            doubts,
        )
        self._places: dict[str, Places] = {}
        self._lanes: dict[str, list[Columns]] = {}
        self._blocked = False
        everything = [*sources.found, *filter(None, sources.chosen.values())]
        self._claimed = {plain(own.name) for own in (*everything, *sources.ignored)}
        self._priced_by = contents.priced_by(filter(None, map(if_table, everything)))

    def run(self, needs_capacities: bool) -> model.Mapping:
        sources, doubts = self._sources, self._doubts
        siblings = self._find_places()
        with self._trying():
            self._imply_missing()
        self._stop_if_blocked()
        self._places = places = {
            name: self._places[name] for name in PLACES if name in self._places
        }
        self._find_lanes()
        leftovers.attach_further(sources, places, doubts)
        self._stop_if_blocked()
        for name, main, other in siblings:
            if (
                other in sources.left
                and places.get(name, places["level1"]).id_column(other.table)[0] < 0.5
            ):
                with doubts.noted():
                    sources.used.add(other)
                    sources.only(name, [main, other])
        self._settle_lanes()
        leftovers.ask_about_demand(sources, places["users"], self._demand_matters())
        if needs_capacities:
            leftovers.ask_about_capacities([*places.values()][1:])
        leftovers.ask_about_money(sources, places, doubts)
        check_coordinates([*places.values()], self._needing_coordinates())
        check_units(
            places["users"],
            [
                *(part for own in places.values() for part in own.parts),
                *(part for own in self._lanes.values() for part in own),
            ],
        )
        return self._close()

    @contextmanager
    def _trying(self) -> Iterator[None]:
        blocked, self._blocked = self._blocked, True
        with self._doubts.noted(), suppress(UnusableError):
            yield
            self._blocked = blocked

    def _stop_if_blocked(self) -> None:
        if self._blocked:
            self._doubts.raise_any()

    def _add_places(self, part: TableMap, among: Sequence[int] | None = None) -> None:
        chosen = self._choices[part.name]
        if part.name != "users" and self._settings.of("fixed", int(part.name[-1])) is not None:
            chosen.setdefault("fixed_cost", "")
        self._places[part.name] = Places(
            Columns(part, chosen, self._doubts, among), self._claimed, self._priced_by
        )

    def _find_places(self) -> list[tuple[str, Source, Source]]:
        sources, choices = self._sources, self._choices
        found, siblings = find_places(sources)
        has_lanes2 = (
            sources.chosen.get("lanes2") or sources.chosen.get("routes") or self._named("lanes2")
        )
        if "level2" in found and "level1" not in found and not has_lanes2:
            found["level1"] = found.pop("level2")
            choices["level1"], choices["level2"] = choices["level1"] | choices["level2"], {}
        for name, source in found.items():
            with self._trying():
                self._add_places(TableMap(name, source))
        self._stop_if_blocked()
        return siblings

    def _named(self, name: str) -> list[Source]:
        one_level = name == "lanes1" and len(self._places) == 2 and "level2" not in self._places
        ends = [self._places[end] for end in LANES[name] if end in self._places]
        found = [
            own
            for own in self._sources.left
            if meanings.table_named(own.name) == name
            or (one_level and meanings.mentioned(own.name) == ("users", "level2"))
        ]

        def is_of_others(source: Source) -> bool:
            """Legs may be numbered from the other end; the headers then say so."""
            table = if_table(source)
            kinds = set(map(meanings.kind_of, table.header[:12] if table else ()))
            whose = [end for end in ends if kinds & end.kinds]
            return len(kinds & self._claimed) > 1 and len(whose) < len(ends) == 2

        return [own for own in found if name == "routes" or not is_of_others(own)]

    def _stated_lanes(self, name: str) -> Source | None:
        chosen = self._sources.chosen
        return chosen[name] if name in chosen else self._sources.only(name, self._named(name))

    def _imply_missing(self) -> None:
        sources, places, settings = self._sources, self._places, self._settings
        for name in ("routes", "lanes1", "lanes2"):
            missing = [end for end in LANES[name] if end not in places]
            if (
                not missing
                or "routes" in self._lanes
                or (name == "routes" and missing == ["level2"] and not sources.chosen.get(name))
            ):
                continue
            source = self._stated_lanes(name)
            if source is None and name != "routes" and name not in sources.chosen:
                source = sources.only(
                    name, [own for own in sources.left if self._may_imply(name, own)]
                )
                if source and places:
                    check_narrow_matrix(name, source)
            if source and not (name == "lanes2" and sources.chosen.get("level2", source) is None):
                lanes, implied = imply(name, source, places, self._choices[name], self._doubts)
                self._lanes[name] = [lanes]
                for part, among in implied.values():
                    self._add_places(part, among)
            elif name == "lanes1":
                if missing == ["level1"] and (
                    settings.sites1 or settings.sites2 or settings.fixed1 is not None
                ):
                    leftovers.attach_further(sources, places, self._doubts)
                    if places["users"].axes and not any(map(_may_be_sites, sources.left)):
                        places["level1"] = places["users"].as_sites()
                        continue
                raise self._missing(missing[0])

    def _may_imply(self, name: str, source: Source) -> bool:
        table = if_table(source)
        if (
            not table
            or len(table.header) < 2
            or contents.headers_suggest(source)
            or contents.is_about_demand(table)
        ):
            return False
        if contents.has_coordinates(table) and not contents.amount_columns(table):
            return False
        known = [self._places[end] for end in LANES[name] if end in self._places]
        inbound = "inbound" in words(source.name)
        if name == "lanes2" and not (
            inbound
            or any(
                "level2" in meanings.mentioned(own)
                for own in (source.name, *table.header[: contents.WIDEST])
            )
        ):
            return False
        touches = all(
            own.id_column(table)[0] >= 0.5 or contents.is_matrix(table, [own]) for own in known
        )
        return touches and not (
            inbound if name == "lanes1" else contents.joins(table, self._ends("lanes1"))
        )

    def _missing(self, name: str) -> InputError:
        sources = self._sources
        if sources.container is None:
            return InputError(
                f"the {name} table is missing; give it with --{name}, or give --lanes1"
            )
        there = ", ".join(repr(each.title) for each in sources.found) or "none"
        answers = [
            sheets(f"{name} is {own.title!r}", (name, own))
            for own in filter(if_table, sources.found[:12])
        ]
        advice = f"choose with --sheet {name}=NAME, which may be the same for users and level1"
        return Question(
            sources.container,
            f"no table is named {name}, or {v.USUAL[name]} (there are {there})",
            answers,
            advice=advice,
        )

    def _ends(self, name: str) -> list[Places]:
        return [self._places[end] for end in LANES[name] if end in self._places]

    def _add_lanes(self, name: str, source: Source) -> None:
        self._sources.used.add(source)
        self._lanes.setdefault(name, []).append(
            Columns(TableMap(name, source), self._choices[name], self._doubts)
        )

    def _find_lanes(self) -> None:
        sources, wanted = (
            self._sources,
            [name for name in LANES if len(self._ends(name)) == len(LANES[name])],
        )
        for name in (name for name in wanted if name not in self._lanes):
            with self._trying():
                if source := self._stated_lanes(name):
                    self._add_lanes(name, source)
        if routes := self._lanes.get("routes"):
            table, source = routes[0].table, routes[0].part.source
            if len(self._lanes) > 1:
                lanes = [
                    (IGNORE, own.part.source)
                    for name in LANES
                    if name != "routes"
                    for own in self._lanes.get(name, ())
                ]
                answers = [
                    sheets("to use the lanes", ("routes", None), (IGNORE, source)),
                    sheets("to use the routes", *lanes),
                ]
                raise Question(table.source, "give either routes or lanes, not both", answers)
            if len(table.header) > 3 or "routes" in sources.chosen:
                return
            del self._lanes["routes"]  # it is only called that
            sources.used.remove(source)
        left = list(filter(if_table, sources.left))
        for name in (
            name for name in wanted[:2] if name not in sources.chosen and name not in self._lanes
        ):
            with self._trying():
                self._find_by_ids(name, left)

    def _find_by_ids(self, name: str, candidates: Sequence[Source]) -> None:
        ends, rest = self._ends(name), self._ends("lanes2" if name == "lanes1" else "lanes1")
        matching, hint = [], "inbound" if name == "lanes1" else "outbound"
        for source in (own for own in candidates if contents.joins(own.table, ends)):
            # Where ids are shared, a table goes to the leg that it fits best.
            other = contents.joins(source.table, rest) if len(rest) == 2 else 0
            if not (other and hint in words(source.name)) and (
                other < 1 or contents.joins(source.table, ends) == 1
            ):
                matching.append(source)
        roles = [contents.lanes_hold(own.table, ends) for own in matching]
        if len(set(roles)) < len(roles):
            self._sources.only(name, matching)
        for source in matching:
            self._sources.used.add(source)
            check_evidence(name, source, ends, rest)
            self._add_lanes(name, source)

    def _settle_lanes(self) -> None:
        sources = [own.part.source for tables in self._lanes.values() for own in tables]
        for name, tables in self._lanes.items():
            with self._trying():
                for columns in tables:
                    shared = sum(own.table.source == columns.table.source for own in sources) > 1
                    take_ends(columns, self._ends(name), [*self._places.values()], shared)
                take_amounts(
                    tables, self._places["users"], self._settings, name in self._sources.chosen
                )

    def _amounts(self, name: str) -> set[str]:
        return {
            field
            for own in self._lanes.get(name, ())
            for field in (*own.part.amounts(), *own.in_doubt)
        }

    def _demand_matters(self) -> bool:
        whole = "routes" in self._lanes or (
            self._amounts("lanes1") == {"total"} and len(self._places) == 2
        )
        return not whole or any(own.part_with("unit_cost") for own in self._places.values())

    def _needing_coordinates(self) -> set[str]:
        needed: set[str] = set()
        for leg in range(1, 1 if "routes" in self._lanes else len(self._places)):
            amounts, limited = (
                self._amounts(f"lanes{leg}"),
                self._settings.of("max_lane", leg) is not None,
            )
            if "distance" not in amounts and (limited or not amounts or "rate" in amounts):
                needed.update(LANES[f"lanes{leg}"])
        return needed

    def _close(self) -> model.Mapping:
        sources = self._sources
        mapping = model.Mapping(
            self._settings, {name: own.close() for name, own in self._places.items()}
        )
        for name, tables in self._lanes.items():
            for columns in tables:
                columns.close()
            mapping.tables[name] = [columns.part for columns in tables]
        for name, chosen in self._choices.items():
            if any(chosen.values()) and name not in mapping.tables:
                self._doubts.add(InputError(f"--column names the table {name}, but there is none"))
        for level, own in enumerate(self._places.values()):
            if level and not own.is_settled("fixed_cost"):
                notice = (
                    "%s has no fixed cost for %s, so opening a site costs 0; --fixed%d sets one."
                )
                log.warning(notice, own.source, own.name, level)
        if sources.left:
            log.warning(
                "%s: not used: %s",
                sources.container,
                ", ".join(repr(own.title) for own in sources.left),
            )
        mapping.unused = [own.title for own in (*sources.left, *sources.ignored)]
        return mapping


def _may_be_sites(source: Source) -> bool:
    return bool((table := if_table(source)) and contents.has_coordinates(table))
