"""How the library tells a front end what it is doing, without knowing about terminals."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("tuflp_gpu")

# Receives the name of a long task, and how much of it is done, from 0 to 1.
TaskWatcher = Callable[[str, float], None]

_watcher: ContextVar[TaskWatcher | None] = ContextVar("task_watcher", default=None)


@contextmanager
def watching_tasks(watcher: TaskWatcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def report_task(name: str, done: float) -> None:
    if watcher := _watcher.get():
        watcher(name, done)
