"""Serves the users from sites that are given."""

from __future__ import annotations

from typing import Any

import numpy as np

from tuflp_gpu.errors import InfeasibleError
from tuflp_gpu.instance import Instance, with_counts
from tuflp_gpu.model.solution import Bits, open_sites
from tuflp_gpu.result import Result
from tuflp_gpu.solving.solve import solve


def serve_from(instance: Instance, bits: Bits, **keywords: Any) -> Result | None:
    """Whatever the counts. None if they cannot serve everyone. ``keywords`` are those of
    ``solve``."""
    sites: dict[str, Any] = {}
    for kind, own in (("open", bits), ("close", ~bits)):
        sites |= {
            f"{kind}{level}": each.tolist()
            for level, each in enumerate(open_sites(instance, own), 1)
        }
    if not all(map(np.any, np.split(bits, [instance.n1]))) and keywords.get("unserved") is None:
        return None
    try:
        result = solve(with_counts(instance, (None, None), (None, None)), **sites, **keywords)
    except InfeasibleError:
        return None
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    return result
