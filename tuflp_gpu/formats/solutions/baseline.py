"""A solution file as a baseline: its open sites, and the routes that it gives its users."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tuflp_gpu.errors import InputError
from tuflp_gpu.formats.solutions.reading import SolutionFile, read_solution, sites_of
from tuflp_gpu.formats.solutions.route_table import Saving, read_routes
from tuflp_gpu.formats.solutions.routes import ListedRoutes, shipments_of
from tuflp_gpu.instance import Instance
from tuflp_gpu.model.presentation import Baseline
from tuflp_gpu.model.shipments import Shipments
from tuflp_gpu.model.solution import names
from tuflp_gpu.support.files import blaming


class _Route(NamedTuple):
    place: str
    user: object
    site1: object  # None where the user is not served
    site2: object
    amount: float = np.nan


def read_baseline(path: Path, instance: Instance, saving: Saving | None = None) -> Baseline:
    file, saving = SolutionFile(path), saving or Saving()
    bits = np.zeros(instance.n1 + instance.n2, dtype=np.bool_)
    if file.kind != "routes":
        bits = read_solution(path, instance, saving)
    routes = _routes_in(file, instance, saving)
    if routes is None:
        return Baseline(bits)
    bits = bits | sites_of(instance, routes.sites1, routes.sites2)
    return Baseline(bits, routes.where(routes.costs(instance) < np.inf))


def read_start(path: Path, instance: Instance, saving: Saving) -> Baseline:
    """For a solve with capacities: its sites, and its routes too if they fit this instance."""
    bits, routes = read_solution(path, instance, saving), None
    with suppress(InputError):
        routes = _routes_in(SolutionFile(path), instance, saving)
    return Baseline(bits, routes)


def _routes_in(file: SolutionFile, instance: Instance, saving: Saving) -> Shipments | None:
    with blaming(file.path):
        listed = None
        if file.has_route_table:
            listed = read_routes(file.path, file.text, instance, saving)
        elif file.kind == "json":
            listed = _from_json(json.loads(file.text or ""), instance)
        return listed and shipments_of(listed, instance)


def _from_json(content: Any, instance: Instance) -> ListedRoutes | None:
    if isinstance(content, list):
        content = content[0]
    if not isinstance(content, dict) or content.get("assignment") is None:
        return None
    try:
        routes = list(_shipped(content) if "shipments" in content else _assigned(content, instance))
        amounts = np.array([route.amount for route in routes], dtype=np.float64)
    except (TypeError, ValueError, KeyError, ZeroDivisionError, OverflowError):
        raise InputError(
            "its assignment is not a [level1, level2] for each of its users,"
            " or its shipments are not as --output writes them"
        ) from None
    return ListedRoutes(
        [[route[part] for route in routes] for part in (1, 2, 3)],
        lambda: amounts,
        lambda number, part, cause: InputError(f"{routes[number].place}: {cause}"),
    )


def _assigned(content: dict[str, Any], instance: Instance) -> Iterator[_Route]:
    users = content.get("users") or names(instance, 0, np.arange(instance.m))
    for number, (user, pair) in enumerate(zip(users, content["assignment"], strict=True), 1):
        site1, site2 = [*pair, None][:2]
        yield _Route(f"assignment {number}", user, site1, site2)


def _shipped(content: dict[str, Any]) -> Iterator[_Route]:
    """With legs, it changes no cost which user gets which of its site's suppliers."""
    suppliers = defaultdict(list)
    for flow in content["flows"]:  # one of no amount still links its users with a supplier
        suppliers[flow["level1"]].append((flow["level2"], flow["amount"] or 1e-300))
    for number, shipment in enumerate(content["shipments"], 1):
        user, site1 = shipment["user"], shipment["level1"]
        sources = [(shipment["level2"], 1)] if "level2" in shipment else suppliers[site1]
        total = sum(amount for _, amount in sources) if sources else 1
        for site2, amount in sources or [(None, 1)]:
            share = shipment["amount"] * (amount / total)
            yield _Route(f"shipment {number}", user, site1, site2, share)
    for unserved in content.get("unserved", ()):
        yield _Route("unserved", unserved["user"], None, None, unserved["amount"])
