import pickle

import highspy
import pytest

from tuflp_gpu.solving.capacities import jobs
from tuflp_gpu.solving.highs import processes
from tuflp_gpu.solving.highs.child import Message


class InlineChild:
    """Runs each job at once, in this process, with the network that a process of its own holds."""

    def __init__(self, inbox):
        self._inbox = inbox
        self._network = None

    def submit(self, job):
        jobs._Held.network = self._network
        answer = pickle.loads(pickle.dumps(job))(lambda own: self._inbox.put(Message(self, own)))
        self._network = jobs._Held.network
        self._inbox.put(Message(self, answer, True))

    def close(self):
        pass


@pytest.fixture
def inline(monkeypatch):
    """Saves starting processes, and lets their warnings, and the test's patches, count."""
    monkeypatch.setattr(processes, "Child", InlineChild)
    highspy.Highs.resetGlobalScheduler(True)  # which would fix this process's threads
    yield
    highspy.Highs.resetGlobalScheduler(True)
