"""The time that counts against a limit: all of it, but for waits that happen once on a machine."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Pauses(threading.local):
    """Each thread has its own, as work in the background holds no other thread up."""

    def __init__(self) -> None:
        self.spans: list[tuple[float, float]] = []  # in order; one that goes on ends at inf


_pauses = _Pauses()


@contextmanager
def paused(since: float) -> Iterator[None]:
    """The time from ``since``, a reading of ``time.monotonic()``, to the end of the block does not
    count. Such blocks must not be nested."""
    spans = _pauses.spans
    spans.append((since, math.inf))
    try:
        yield
    finally:
        spans[-1] = (since, time.monotonic())


def seconds_since(started: float) -> float:
    """``started`` is a reading of ``time.monotonic()``."""
    now = time.monotonic()
    seconds = now - started
    for begin, end in reversed(_pauses.spans):
        if end <= started:
            break
        seconds -= max(0.0, min(end, now) - max(begin, started))
    return seconds
