"""Works out which table is which: by what was said, then by its name, then by what it holds."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from tuflp_gpu.errors import InputError
from tuflp_gpu.io.files import FileError
from tuflp_gpu.io.tables import contents, names
from tuflp_gpu.io.tables.columns import Columns
from tuflp_gpu.io.tables.doubts import Doubts
from tuflp_gpu.io.tables.implied import imply
from tuflp_gpu.io.tables.lanes import Lanes, edge, is_matrix
from tuflp_gpu.io.tables.locations import Locations, UnusableError
from tuflp_gpu.io.tables.sources import Source, Sources
from tuflp_gpu.io.tables.table import Table


class Discovery:
    """After ``run``, ``locations`` has no level2 if there is one level, and ``lanes`` has a list of
    tables for each leg. ``complete`` is False if a table could not be found or used."""

    def __init__(
        self, sources: Sources, choices: dict[str, dict[str, str]], doubts: Doubts, greenfield: bool
    ) -> None:
        self._greenfield = greenfield
        self._sources, self._choices, self._doubts = sources, choices, doubts
        self.locations: dict[str, Locations] = {}
        self.lanes: dict[str, list[Lanes]] = {}
        self.complete = True
        self._siblings: list[tuple[str, Source, Source]] = []  # named like a table that was taken
        self._lane_tables: dict[str, list[Table]] = {}

    def run(self) -> None:
        for name, source in self._location_sources().items():
            with self._trying():
                self._add_locations(name, source.table)
        if self.complete:
            with self._trying():
                self._imply_missing()
        if self.complete:
            self._find_lanes()
            self._attach_the_rest()
        for each in self.locations.values():
            each.report()
        for name, tables in self._lane_tables.items():
            for table in tables if self.complete else ():
                self.lanes.setdefault(name, [])
                with self._trying(still_complete=True):
                    self.lanes[name].append(self._read_lanes(name, table))

    @contextmanager
    def _trying(self, still_complete: bool = False) -> Iterator[None]:
        done = False
        with self._doubts.noted(), suppress(UnusableError):
            yield
            done = True
        self.complete &= done or still_complete

    def _add_locations(self, name: str, table: Table) -> None:
        self.locations[name] = Locations(Columns(name, table, self._choices[name], self._doubts))

    def _location_sources(self) -> dict[str, Source]:
        sources, found = self._sources, {}
        named = {
            name: [each for each in sources.left if names.table_named(each.name) == name]
            for name in names.LOCATIONS
        }
        # Beside customers, suppliers are where the goods come from.
        suppliers = [each for each in named["users"] if names.plain(each.name) == "supplier"]
        other_users = "users" in sources.chosen or len(named["users"]) > len(suppliers)
        if suppliers and other_users and not named["level2"]:
            named["users"], named["level2"] = (
                [each for each in named["users"] if each not in suppliers],
                suppliers,
            )
        for name in names.LOCATIONS:
            with self._trying():
                chosen = name in sources.chosen
                if source := sources.chosen[name] if chosen else self._only(name, named[name]):
                    found[name] = source
        tiers: tuple[Callable[[str, Source], object], ...] = (
            lambda name, each: names.mentioned(each.name) == (name,),
            lambda name, each: (
                not names.mentioned(each.name)
                and names.mentioned(each.name, names.VAGUE_KINDS)[:1] == (name,)
            ),
            lambda name, each: (
                each.if_table
                and not names.mentioned(each.name)
                and contents.headers_suggest(each.if_table) == name
            ),
        )
        for vague, tier in enumerate(tiers):
            for name in names.LOCATIONS if self.complete else ():
                # Plants may be the only level; a vague name beside them is no reason to doubt it.
                if (
                    name in found
                    or name in sources.chosen
                    or (vague == 2 and name != "users" and "level2" in found)
                ):
                    continue
                if alike := [
                    each
                    for each in sources.left
                    if tier(name, each) and contents.may_be_locations(each)
                ]:
                    found[name] = main = max(alike, key=contents.merit_as_main)
                    main.used = True
                    self._siblings += [(name, main, each) for each in alike if each is not main]
        named_lanes2 = (
            sources.chosen.get("lanes2") or sources.chosen.get("routes") or self._named("lanes2")
        )
        if self.complete and "level2" in found and "level1" not in found and not named_lanes2:
            found["level1"] = found.pop("level2")
            self._choices["level1"] |= self._choices["level2"]
            self._choices["level2"] = {}
        return found

    def _only(self, name: str, matching: Sequence[Source]) -> Source | None:
        if len(matching) > 1:
            titles = " or ".join(repr(each.title) for each in matching)
            cause = f"{name} could be {titles}; choose with --sheet {name}=NAME"
            raise FileError(self._sources.container, cause)
        for each in matching:
            each.used = True
        return matching[0] if matching else None

    def _named(self, name: str) -> list[Source]:
        one_level = name == "lanes1" and len(self.locations) == 2 and "level2" not in self.locations
        return [
            each
            for each in self._sources.left
            if names.table_named(each.name) == name
            or (one_level and names.mentioned(each.name) == ("users", "level2"))
        ]

    def _stated_lanes(self, name: str) -> Source | None:
        chosen = self._sources.chosen
        return chosen[name] if name in chosen else self._only(name, self._named(name))

    def _imply_missing(self) -> None:
        for name in ("routes", "lanes1", "lanes2"):
            missing = [end for end in names.LANES[name] if end not in self.locations]
            if not missing or (name != "routes" and "routes" in self._lane_tables):
                continue
            if name == "routes" and missing == ["level2"] and not self._sources.chosen.get(name):
                continue
            source = self._stated_lanes(name)
            if source is None and name != "routes" and name not in self._sources.chosen:
                source = self._only(
                    name, [each for each in self._sources.left if self._may_imply(name, each)]
                )
            if source and not (
                name == "lanes2" and self._sources.chosen.get("level2", source) is None
            ):
                table, implied = imply(
                    name, source.table, self.locations, self._choices[name], self._doubts
                )
                self._lane_tables[name] = [table]
                for end, own in implied.items():
                    self._add_locations(end, own)
            elif self._greenfield and missing == ["level1"] and self.locations["users"].axes:
                self.locations["level1"] = self.locations["users"].as_sites()
            elif name == "lanes1":
                raise self._missing(missing[0])

    def _may_imply(self, name: str, source: Source) -> bool:
        if (
            (table := source.if_table) is None
            or len(table.header) < 2
            or contents.headers_suggest(table)
        ):
            return False
        known = [self.locations[end] for end in names.LANES[name] if end in self.locations]
        touches = all(each.id_column(table)[0] >= 0.5 or is_matrix(table, [each]) for each in known)
        if name == "lanes1":
            return touches and "inbound" not in names.words(source.name)
        about = [source.name, *table.header]
        suggestive = any(
            "level2" in names.mentioned(text) for text in about
        ) or "inbound" in names.words(source.name)
        return (
            touches
            and suggestive
            and not contents.joins(table, [self.locations[e] for e in names.LANES["lanes1"]])
        )

    def _missing(self, name: str) -> InputError:
        container = self._sources.container
        if container is None:
            return InputError(
                f"the {name} table is missing; give it with --{name}, or give --lanes1"
            )
        there = ", ".join(repr(each.title) for each in self._sources.found) or "none"
        return FileError(
            container,
            f"no table is named {name}, or {names.USUAL[name]} (there are {there}); "
            f"choose with --sheet {name}=NAME, which may be the same for users and level1",
        )

    def _find_lanes(self) -> None:
        wanted = [
            name for name, ends in names.LANES.items() if all(end in self.locations for end in ends)
        ]
        for name in (name for name in wanted if name not in self._lane_tables):
            with self._trying():
                source = self._stated_lanes(name)
                if source:
                    self._lane_tables[name] = [source.table]
        if "routes" in self._lane_tables:
            table = self._lane_tables["routes"][0]
            three_ends = (
                sum(self.locations[end].id_column(table)[0] > 0 for end in names.LOCATIONS) == 3
            )
            if len(self._lane_tables) > 1:
                cause = "give either routes or lanes, not both; --sheet routes= leaves this out"
                self._doubts.add(FileError(table.source, cause))
            elif not three_ends and len(table.header) < 4 and "routes" not in self._sources.chosen:
                del self._lane_tables["routes"]  # it is only called that
                for each in self._sources.found:
                    each.used &= names.table_named(each.name) != "routes"
        left = self._sources.left
        for name in (
            name for name in wanted if name != "routes" and name not in self._sources.chosen
        ):
            if name not in self._lane_tables and "routes" not in self._lane_tables:
                with self._trying():
                    self._find_by_ids(name, left)

    def _find_by_ids(self, name: str, candidates: Sequence[Source]) -> None:
        ends = [self.locations[end] for end in names.LANES[name]]
        fits = {each: contents.joins(each.table, ends) for each in candidates if each.if_table}
        # Where ids are shared, a table goes to the leg that it fits best.
        if len(self.locations) == 3:
            rest = [
                self.locations[end]
                for end in names.LANES["lanes2" if name == "lanes1" else "lanes1"]
            ]
            hint = "inbound" if name == "lanes1" else "outbound"
            fits = {
                each: fit
                for each, fit in fits.items()
                if hint not in names.words(each.name) or not contents.joins(each.table, rest)
            }
            fits = {
                each: fit
                for each, fit in fits.items()
                if fit == 1 or contents.joins(each.table, rest) < 1
            }
        matching = [each for each, fit in fits.items() if fit]
        roles = [contents.lanes_hold(each.table, ends) for each in matching]
        if len(set(roles)) < len(roles):
            self._only(name, matching)
        for each in matching:
            each.used = True
            self._lane_tables.setdefault(name, []).append(each.table)

    def _read_lanes(self, name: str, table: Table) -> Lanes:
        ends = [self.locations[end] for end in names.LANES[name]]
        shared = (
            sum(table.source == other.source for own in self._lane_tables.values() for other in own)
            > 1
        )
        square = (
            len(ends) == 2 and is_matrix(table, ends) and table.text(0).is_in(table.header).all()
        )
        others = list(self.locations.values()) if shared or square else []
        return Lanes(Columns(name, table, self._choices[name], self._doubts), ends, others)

    def _attach_the_rest(self) -> None:
        for source in self._sources.left:
            if table := source.if_table:
                with self._trying(still_complete=True):
                    source.used = True  # a fault in it is reported, and needs no warning too
                    source.used = self._attach(table)
        for name, main, other in self._siblings:
            own = self.locations.get(name) or self.locations["level1"]
            if not other.used and own.id_column(other.table)[0] < 0.5:
                with self._doubts.noted():
                    self._only(name, [main, other])
        users = self.locations["users"]
        for source in self._sources.left:
            if "demand" in names.words(source.name) and not users.is_settled("demand"):
                cause = (
                    f"{source.title!r} seems to hold the demand, but no column has the ids of "
                    f"{users.source}; mend the ids; or to count each user as 1, give "
                    "--column users.demand="
                )
                self._doubts.add(FileError(self._sources.container, cause))

    def _attach(self, table: Table) -> bool:
        users = self.locations["users"]
        if "demand" in names.words(table.name) and users.share_known(edge(table)) >= 0.5:
            table = contents.demand_as_list(table, users)
        about = names.mentioned(" ".join([table.name, table.header[0]]))
        fits = {
            name: (name in about, each.id_column(table)[0]) for name, each in self.locations.items()
        }
        levels = [name for name in fits if name != "users" and fits[name][1] >= 0.5]
        if len(levels) == 2 and fits["level1"] != fits["level2"]:
            levels = [max(levels, key=fits.__getitem__)]
        ends = [self.locations[name] for name in levels]
        if any(contents.joins(table, [users, each]) for each in ends):
            return False
        if users.attach(table):
            return True
        # Lanes between the levels are no site's own costs.
        both = len(self.locations) == 3 and contents.joins(
            table, [self.locations[e] for e in names.LANES["lanes2"]]
        )
        return len(ends) == 1 and not both and ends[0].attach(table)
