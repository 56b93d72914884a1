"""A solution file as a baseline: its open sites, and the routes that it gives its users."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import Instance
from tuflp_gpu.io.files import ZIP_MAGIC, blaming, quoted, read_bytes, to_utf8
from tuflp_gpu.io.results import reading, workbook
from tuflp_gpu.model.presentation import Baseline
from tuflp_gpu.model.shipments import UNSERVED, Shipments, user_demand
from tuflp_gpu.model.solution import names, route_sites


class _Route(NamedTuple):
    place: str
    user: object
    site1: object  # None or empty where the user is not served
    site2: object
    amount: object = None


def read_baseline(path: Path, instance: Instance) -> Baseline:
    data, bits = read_bytes(path), np.zeros(instance.n1 + instance.n2, dtype=np.bool_)
    with blaming(path):
        zipped, rows = data.startswith(ZIP_MAGIC), None
        text = (
            ""
            if zipped or data.startswith(b"\x93NUMPY")
            else to_utf8(data).decode(errors="replace")
        )
        is_json = text.lstrip().startswith(("{", "["))
        if is_json or (rows := reading.assignment_rows(text)) is None:
            bits = reading.read_solution(path, instance)
        if zipped:
            rows = workbook.assignment_rows(path, data)
        listed = (
            _from_json(json.loads(text), instance)
            if is_json
            else rows and _from_rows(rows, instance)
        )
        if not listed:
            return Baseline(bits)
        if not (every := list(listed)):
            raise InputError("it holds no solution")
        routes = _checked(every, instance)
    bits = bits | route_sites(instance, np.column_stack([routes.sites1, routes.sites2]))
    bits[-1] |= 2 not in instance.levels
    return Baseline(bits, routes.where(routes.costs(instance) < np.inf))


def _from_rows(rows: Sequence[Sequence[str]], instance: Instance) -> Iterator[_Route]:
    titles, everyone = (
        [title.strip().lower() for title in rows[0]],
        names(instance, 0, np.arange(instance.m)),
    )
    for level in (level for level in instance.levels if f"level{level}" not in titles):
        raise InputError(f"it has no column level{level}")
    if "user" not in titles and len(rows) != 1 + instance.m:
        raise InputError(f"it has no column user, and not a row for each of {instance.m:,} users")
    for number, row in enumerate(rows[1:]):
        cells = dict(zip(titles, row, strict=False))
        user = cells.get("user", "") if "user" in titles else everyone[number]
        yield _Route(f"route {number + 1}", user, *map(cells.get, ("level1", "level2", "demand")))


def _from_json(content: Any, instance: Instance) -> list[_Route] | None:
    if isinstance(content, list):
        content = content[0]
    if not isinstance(content, dict) or content.get("assignment") is None:
        return None
    try:
        if "shipments" in content:
            return list(_shipped(content))
        users = content.get("users") or names(instance, 0, np.arange(instance.m))
        pairs = zip(users, content["assignment"], strict=True)
        return [
            _Route(f"assignment {k}", user, *[*pair, None][:2])
            for k, (user, pair) in enumerate(pairs, 1)
        ]
    except (TypeError, ValueError, KeyError, ZeroDivisionError):
        raise InputError(
            "its assignment is not a [level1, level2] for each of its users,"
            " or its shipments are not as --output writes them"
        ) from None


def _shipped(content: dict[str, Any]) -> Iterator[_Route]:
    """With legs, it changes no cost which user gets which of its site's suppliers."""
    suppliers = defaultdict(list)
    for flow in content["flows"]:
        suppliers[flow["level1"]].append((flow["level2"], flow["amount"] or 1e-300))
    for number, each in enumerate(content["shipments"], 1):
        own = (
            [(each["level2"], 1)] if "level2" in each else suppliers[each["level1"]] or [(None, 1)]
        )
        for site2, amount in own:
            share = amount / sum(flow for _, flow in own)
            yield _Route(
                f"shipment {number}", each["user"], each["level1"], site2, each["amount"] * share
            )
    yield from (
        _Route("unserved", own["user"], None, None, own["amount"])
        for own in content.get("unserved", ())
    )


def _checked(routes: Sequence[_Route], instance: Instance) -> Shipments:
    users, sites1 = (_indices(routes, instance, level) for level in (0, 1))
    sites2 = _indices(routes, instance, 2) if 2 in instance.levels else np.zeros_like(users)
    amounts, several = np.ones(len(users)), np.bincount(users + 1)[users + 1] > 1
    for k in np.flatnonzero((users == UNSERVED) | ((sites2 == UNSERVED) & (sites1 != UNSERVED)))[
        :1
    ]:
        raise InputError(f"{routes[k].place} has no {'user' if users[k] < 0 else 'level2'}")
    for k in np.flatnonzero(several & (user_demand(instance)[users] > 0)).tolist():
        try:
            amounts[k] = float(str(routes[k].amount).replace(",", "."))
        except ValueError:
            amounts[k] = np.nan
        if not 0 < amounts[k] < np.inf:
            raise InputError(
                f"{routes[k].place}: a user with several routes needs a demand above 0 for each"
            )
    shares = amounts / np.bincount(users, amounts)[users]
    return Shipments.joined(Shipments(users, sites1, sites2, shares).where(sites1 != UNSERVED))


def _indices(
    routes: Iterable[_Route], instance: Instance, level: int
) -> np.typing.NDArray[np.intp]:
    count = (instance.m, instance.n1, instance.n2)[level]
    known = {str(id): index for index, id in enumerate(names(instance, level, np.arange(count)))}
    found, loose = [], cache(lambda: _loose_index(known))
    for route in routes:
        id = "" if (own := route[1 + level]) is None else str(own)
        index = known.get(id) if id.strip() else UNSERVED
        if index is None and (index := loose().get(_loosely(id))) is None:
            raise InputError(
                f"{route.place}: {f'level {level} has no site' if level else 'there is no user'} "
                f"{quoted(id)}"
            )
        found.append(index)
    return np.array(found, dtype=np.intp)


def _loosely(id: str) -> str:
    return " ".join(id.casefold().split())


def _loose_index(known: dict[str, int]) -> dict[str, int]:
    """An id may differ in case and spacing, where that leaves no doubt."""
    counts = Counter(map(_loosely, known))
    return {own: index for id, index in known.items() if counts[own := _loosely(id)] == 1}
