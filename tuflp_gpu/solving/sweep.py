"""``sweep``: the best solution for each count of open sites."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import MAX_SITES, CountLike, Instance, check_instance, site_count
from tuflp_gpu.model.constraints import ImpossibleCountError
from tuflp_gpu.result import Result
from tuflp_gpu.solving.solve import solve, solver_for
from tuflp_gpu.solving.solver import Request
from tuflp_gpu.support.checks import check_count

Swept = Iterable[int] | CountLike


def sweep(
    instance: Instance, *, sites1: Swept = None, sites2: Swept = None, **keywords: Any
) -> list[Result]:
    """Solve for each count of open sites on one level.

    The routes are sorted once, and each count starts from the answer for the one before.

    Parameters
    ----------
    sites1, sites2
        One is the counts, such as ``range(1, 11)``. The other may limit its level, as in ``solve``.
    keywords
        Those of ``solve``. Limits apply to each count; a callback that returns True ends the sweep.

    Returns
    -------
    list of Result
        One for each count, in order. Where none was found, its ``objective`` is ``inf``, and its
        ``status`` is ``"infeasible"`` if that is proven, or else ``"unknown"``. After Ctrl-C, the
        list has the counts that were done.
    """
    results: list[Result] = []
    with suppress(KeyboardInterrupt):
        results += sweep_results(instance, *swept_counts(instance, sites1, sites2), keywords)
    return results


def swept_counts(instance: Instance, sites1: Any, sites2: Any) -> tuple[int, list[int], CountLike]:
    """The level to sweep, its counts, and the other level's limit.

    Without a range or a list, the level is the one that is given most fully as (fewest, most).
    """
    check_instance(instance)

    def rank(sites: Any) -> int:
        if isinstance(sites, tuple):
            return 2 + (None not in sites)
        return 0 if sites is None else 4 if isinstance(sites, Iterable) else 1

    if rank(sites1) == rank(sites2):
        raise InputError("sweep one level: give sites1 or sites2 a range of counts, but not both")
    level = 1 if rank(sites1) > rank(sites2) else 2
    swept, other = (sites1, sites2) if level == 1 else (sites2, sites1)
    if rank(swept) < 4:
        fewest, most = site_count(f"sites{level}", swept) or (None, None)
        size = instance.n1 if level == 1 else instance.n2
        swept = range(fewest or 1, 1 + (most or max(size, fewest or 1)))
    counts = [check_count(f"a count of sites{level}", each, 0, MAX_SITES[1]) or 0 for each in swept]
    if not counts:
        raise InputError(f"sites{level} has no count")
    return level, counts, other


def sweep_results(
    instance: Instance, level: int, counts: list[int], other: CountLike, keywords: dict[str, Any]
) -> Iterator[Result]:
    """Raises KeyboardInterrupt in place of a count that was interrupted."""
    arguments = inspect.signature(solve).bind(instance, **keywords, **{f"sites{3 - level}": other})
    arguments.apply_defaults()
    request = Request(**arguments.arguments).with_clock_started().with_stated_loads()
    with solver_for(request) as solver:
        solver.constraints(replace(request, **{f"sites{level}": (None, None)}))  # type: ignore[arg-type]
        for count in counts:
            try:
                if count == 0:
                    raise ImpossibleCountError
                result = solver.solve(replace(request, **{f"sites{level}": count}))  # type: ignore[arg-type]
            except ImpossibleCountError:
                result = Result.without_solution(
                    instance, "infeasible", solver.backend_name, request.seed
                )
            if result.stop_reason == "interrupted":
                raise KeyboardInterrupt
            yield result
            if result.stop_reason in ("callback", "backend_error"):
                return
            start = result if len(result.open1) else request.start
            request = replace(request, start=start, started=None)
