"""Serves the users from sites that are given."""

from __future__ import annotations

from typing import Any

from tuflp_gpu.errors import InfeasibleError
from tuflp_gpu.instance import Instance, with_counts
from tuflp_gpu.model.shipments import Shipments
from tuflp_gpu.model.solution import Bits, open_sites
from tuflp_gpu.result import Result
from tuflp_gpu.solving.solve import solve
from tuflp_gpu.support.logging import watching_tasks


class Router:
    """Gives a result's baseline the best routes through its sites that keep to the capacities.
    It is only asked when a report needs them, and remembers its answers."""

    def __init__(self, mode: str, threads: int | None) -> None:
        self._mode = mode
        self._threads = threads
        self._known: dict[bytes, Shipments | None] = {}

    def __call__(self, result: Result, bits: Bits) -> Shipments | None:
        if bits.tobytes() not in self._known:
            keywords = {"capacities": self._mode, "threads": self._threads, "bound": False}
            # It may be asked from the callback of another solve, which must not stop this one.
            with watching_tasks(lambda name, done: None):
                served = serve_from(
                    result.instance, bits, unserved=result.unserved_cost, iterations=0, **keywords
                )
            self._known[bits.tobytes()] = served.shipments if served else None
        return self._known[bits.tobytes()]


def serve_from(instance: Instance, bits: Bits, **keywords: Any) -> Result | None:
    """The best plan with just these sites open, whatever the counts. None if they cannot serve
    everyone. ``keywords`` are those of ``solve``."""
    sites: dict[str, Any] = {}
    for kind, chosen in (("open", bits), ("close", ~bits)):
        for level, indices in enumerate(open_sites(instance, chosen), 1):
            sites[f"{kind}{level}"] = indices.tolist()
    has_both_levels = bits[: instance.n1].any() and bits[instance.n1 :].any()
    if not has_both_levels and keywords.get("unserved") is None:
        return None
    try:
        result = solve(with_counts(instance, (None, None), (None, None)), **sites, **keywords)
    except InfeasibleError:
        return None
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    return result
