"""``sweep``: the best solution for each count of open sites."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from enum import IntEnum
from typing import Any

from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import (
    MAX_SITES,
    CountLike,
    Instance,
    check_instance,
    direct_leg,
    site_count,
)
from tuflp_gpu.model.constraints import ImpossibleCountError
from tuflp_gpu.result import Result
from tuflp_gpu.solving.arguments import ANY_COUNT
from tuflp_gpu.solving.solve import request_for, solver_for
from tuflp_gpu.support.checks import check_count

Swept = Iterable[int] | CountLike


class _Form(IntEnum):
    """How a level's counts were given. The level with the higher form is the one to sweep."""

    ABSENT = 0
    ONE_NUMBER = 1
    OPEN_ENDED = 2  # (fewest, most), with a None
    BOTH_ENDS = 3
    LISTED = 4  # a range or a list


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
    form1, form2 = _form_of(sites1), _form_of(sites2)
    if form1 == form2:
        raise InputError("sweep one level: give sites1 or sites2 a range of counts, but not both")
    level = 1 if form1 > form2 else 2
    swept, other = (sites1, sites2) if level == 1 else (sites2, sites1)
    if _form_of(swept) != _Form.LISTED:
        swept = _counts_between(instance, level, swept)
    name = f"a count of sites{level}"
    counts = [check_count(name, count, 0, MAX_SITES[1]) or 0 for count in swept]
    if not counts:
        raise InputError(f"sites{level} has no count")
    return level, counts, other


def sweep_results(
    instance: Instance, level: int, counts: list[int], other: CountLike, keywords: dict[str, Any]
) -> Iterator[Result]:
    """The result for each count, as soon as it is solved. ``other`` limits the other level.

    Raises KeyboardInterrupt in place of a count that was interrupted.
    """
    request = request_for(instance, **keywords, **{f"sites{3 - level}": other})
    problem, limits, strategy, resources, attempt = request.checked()
    if level == 1 and 0 in counts and direct_leg(instance):
        raise InputError("a count is 1 or more; for direct lanes alone, close all level-1 sites")
    with closing(solver_for(problem, limits, strategy, resources)) as solver:
        # A fault that no count would mend is an error, and not a row of infeasible results.
        solver.check_counts(problem.counts.with_level(level, ANY_COUNT))
        for count in counts:
            assert attempt.provenance
            provenance = attempt.provenance.with_setting(f"sites{level}", count)
            attempt = replace(attempt, provenance=provenance)
            try:
                if count == 0:
                    raise ImpossibleCountError
                result = solver.solve(problem.counts.with_level(level, count), attempt)
            except ImpossibleCountError:
                result = Result.without_solution(
                    instance, "infeasible", solver.backend_name, strategy.seed
                )
                result = replace(result, _provenance=provenance)
            if result.stop_reason == "interrupted":
                raise KeyboardInterrupt
            yield result
            if result.stop_reason in ("callback", "backend_error"):
                return
            start = result if len(result.open1) else attempt.start
            attempt = replace(attempt, start=start, started=None)


def _form_of(sites: Any) -> _Form:
    if sites is None:
        return _Form.ABSENT
    if isinstance(sites, tuple):
        return _Form.OPEN_ENDED if None in sites else _Form.BOTH_ENDS
    return _Form.LISTED if isinstance(sites, Iterable) else _Form.ONE_NUMBER


def _counts_between(instance: Instance, level: int, ends: CountLike) -> range:
    """An open end stands for one site, or for all of the level's."""
    fewest, most = site_count(f"sites{level}", ends) or ANY_COUNT
    size = instance.n1 if level == 1 else instance.n2
    first = fewest or 1
    last = most or max(size, first)
    return range(first, last + 1)
