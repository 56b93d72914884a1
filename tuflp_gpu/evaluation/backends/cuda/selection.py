"""The least few of each row of totals. A long row goes in spans, whose best then meet."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tuflp_gpu.evaluation.backends.cuda.device import WARP, Device, DeviceArray
from tuflp_gpu.evaluation.backends.cuda.workspace import Parts, Space
from tuflp_gpu.support.memory import ceil_div, slices

SPAN = 4096
_PLACE_BYTES = 16


def _rounds(size: int, top: int) -> Iterator[tuple[int, int, int]]:
    """The length of the rows, that of a span, and how many spans there are."""
    span = max(SPAN, 8 * top)
    while True:
        yield size, span, (spans := max(1, ceil_div(size, span)))
        if spans == 1:
            return
        size = spans * top


def selecting(size: int, top: int) -> Parts:
    """What each row needs."""
    parts: dict[str, tuple[int, type[np.generic]]] = {}
    for number, (_, _, spans) in enumerate(_rounds(size, top)):
        parts[f"places {number}"] = (spans * top, np.int64)
        parts[f"least {number}"] = (spans * top * (spans > 1), np.float64)
    return parts


def select(
    device: Device, space: Space, shape: tuple[int, int], top: int, best: DeviceArray
) -> DeviceArray:
    """From the space's ``totals``, which it spoils, into ``best``. Returns where those stood."""
    (count, whole), totals, origins = shape, space["totals"], space["places 0"]
    for number, (size, span, spans) in enumerate(_rounds(whole, top)):
        least, places = best if spans == 1 else space[f"least {number}"], space[f"places {number}"]
        given = (np.int64(size), np.int64(span), totals, np.int32(number > 0), origins)
        reads = max(1, size) * max(count, ceil_div(device.multiprocessors, spans))
        for ranks in slices(top, device.per_launch(reads, top)):
            arguments = (*given, *map(np.int64, (top, ranks.start, ranks.stop)), least, places)
            shared = _PLACE_BYTES * device.block // WARP
            device.prepare("list.select_best", (spans, count), arguments, shared)()
        totals, origins = least, places
    return origins
