"""Which tables hold the users and the sites: by what was said, by name, and then by headers."""

from __future__ import annotations

from collections.abc import Callable

from tuflp_gpu.io.questions import Question
from tuflp_gpu.io.tables.cells.headers import plain
from tuflp_gpu.io.tables.doubts import Doubts
from tuflp_gpu.io.tables.files.opening import Source
from tuflp_gpu.io.tables.guessing import vocabulary as v
from tuflp_gpu.io.tables.guessing.contents import headers_suggest, may_be_places, merit_as_main
from tuflp_gpu.io.tables.guessing.meanings import mentioned, table_named
from tuflp_gpu.io.tables.guessing.sources import Sources, sheets
from tuflp_gpu.io.tables.mapping.model import IGNORE, PLACES

_CLUES: tuple[Callable[[str, Source], bool], ...] = (
    lambda name, own: mentioned(own.name) == (name,),
    lambda name, own: not mentioned(own.name) and mentioned(own.name, v.VAGUE_KINDS)[:1] == (name,),
    lambda name, own: not mentioned(own.name) and headers_suggest(own) == name,
)


def find_places(sources: Sources) -> tuple[dict[str, Source], list[tuple[str, Source, Source]]]:
    """Also those that are named like one that was taken, beside its role and itself."""
    found, siblings, doubts = {}, [], Doubts()
    named = {
        name: [own for own in sources.left if table_named(own.name) == name] for name in PLACES
    }
    _place_suppliers(sources, named)
    _place_served_sites(sources, named)
    _ask_about_two_kinds(sources, named)
    for name in PLACES:
        with doubts.noted():
            if (
                source := sources.chosen[name]
                if name in sources.chosen
                else sources.only(name, named[name])
            ):
                found[name] = source
    doubts.raise_any()
    for clue in _CLUES:
        for name in (name for name in PLACES if name not in found and name not in sources.chosen):
            # Plants may be the only level; a table's headers are no reason to doubt it.
            if clue is _CLUES[-1] and name != "users" and "level2" in found:
                continue
            if alike := [own for own in sources.left if clue(name, own) and may_be_places(own)]:
                found[name] = main = max(alike, key=merit_as_main)
                sources.used.add(main)
                siblings += [(name, main, own) for own in alike if own is not main]
    return found, siblings


def _place_suppliers(sources: Sources, named: dict[str, list[Source]]) -> None:
    """They are the users where goods are collected, and otherwise where the goods come from."""
    if not (suppliers := [own for own in named["users"] if plain(own.name) == "supplier"]):
        return
    others, has = (
        [own for own in named["users"] if own not in suppliers],
        headers_suggest(suppliers[0]),
    )
    if not others and "users" not in sources.chosen and has != "users":
        rest = [own for own in sources.left if own not in suppliers and may_be_places(own)]
        others = [
            own for own in rest if headers_suggest(own) == "users" and (has or mentioned(own.name))
        ]
        if (
            has
            and not others
            and (rest := [own for own in rest if table_named(own.name) in PLACES])
        ):
            answers = [sheets("if they are served", ("users", suppliers[0]))]
            answers += [sheets(f"if they serve {own.title!r}", ("users", own)) for own in rest]
            raise Question(
                suppliers[0].table.source, "the suppliers have fixed costs, as sites do", answers
            )
    if others or "users" in sources.chosen:
        for name in PLACES[1:]:
            named[name] = [own for own in named[name] if own not in others]
        named["users"] = others
        if not named["level2"]:
            named["level2"] = suppliers
        elif not named["level1"] and "level1" not in sources.chosen:  # they supply the plants
            named["level1"], named["level2"] = named["level2"], suppliers


def _place_served_sites(sources: Sources, named: dict[str, list[Source]]) -> None:
    """Plants that have a demand are the users, if others have the fixed costs."""
    if named["users"] or "users" in sources.chosen:
        return
    served = [own for own in sources.left if may_be_places(own) and headers_suggest(own) == "users"]
    serving = [
        own for own in sources.left if may_be_places(own) and headers_suggest(own) == "level1"
    ]
    for name in PLACES[1:] if len(served) == 1 and serving else ():
        if served[0] in named[name]:
            named[name].remove(served[0])
            named["users"] = served


def _ask_about_two_kinds(sources: Sources, named: dict[str, list[Source]]) -> None:
    """Hubs and depots may be two levels, or two names for one."""
    pair = named["level1"]
    if len(pair) == 2 and not (named["level2"] or {"level1", "level2"} & sources.chosen.keys()):
        answers = [
            sheets(f"if {b.title!r} supplies {a.title!r}", ("level1", a), ("level2", b))
            for a, b in (pair, pair[::-1])
        ]
        answers += [
            sheets(f"to use only {a.title!r}", ("level1", a), (IGNORE, b))
            for a, b in (pair, pair[::-1])
        ]
        raise Question(
            sources.container, f"level1 could be {pair[0].title!r} or {pair[1].title!r}", answers
        )
