"""The processes in which HiGHS runs."""

from __future__ import annotations

import queue
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from tuflp_gpu.errors import BackendError
from tuflp_gpu.solving.capacities import jobs
from tuflp_gpu.solving.capacities.jobs import Outcome
from tuflp_gpu.solving.capacities.network import Network
from tuflp_gpu.support.child import Child, Job, Message

_POLL_SECONDS = 0.05


class Workers:
    """``watch`` gets each report, or None now and then, and may raise."""

    def __init__(
        self, network: Network, size: float, watch: Callable[[Outcome | None], None]
    ) -> None:
        self._setup, self._watch = partial(jobs.hold, network, size), watch
        self._inbox = queue.SimpleQueue[Message]()
        self._all: list[Child] = []
        self._idle: list[Child] = []
        self._busy: dict[Child, object] = {}  # in the order of their jobs, with what those are for
        self._done: dict[Child, Message] = {}

    def __len__(self) -> int:
        return len(self._busy)

    def start_one(self) -> None:
        self._all.append(child := Child(self._inbox))
        child.submit(self._setup)
        self._idle.append(child)

    def submit(self, job: Job, purpose: object = None) -> None:
        if not self._idle:
            self.start_one()
        self._busy[child := self._idle.pop()] = purpose
        child.submit(job)

    def next(self, in_order: bool = True) -> tuple[Outcome, object]:
        while not (
            ready := [own for own in [*self._busy][: 1 if in_order else None] if own in self._done]
        ):
            report = None
            with suppress(queue.Empty):
                message = self._inbox.get(timeout=_POLL_SECONDS)
                if not message.last:
                    report = message.content
                elif message.content is not None or message.failure:
                    self._done[message.child] = message
            self._watch(report)
        message, purpose = self._done.pop(ready[0]), self._busy.pop(ready[0])
        if message.failure:
            raise BackendError(f"HiGHS did not finish ({message.failure})")
        self._idle.append(message.child)
        return message.content, purpose

    def run(self, job: Job) -> Outcome:
        self.submit(job)
        return self.next()[0]

    def close(self) -> None:
        while self._all:
            self._all.pop().close()
