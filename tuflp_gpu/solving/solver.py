"""What ``solve`` and ``sweep`` ask of a solver."""

from __future__ import annotations

from typing import Protocol

from tuflp_gpu.result import Result
from tuflp_gpu.solving.arguments import Attempt, Counts


class Solver(Protocol):
    """Solves one problem, once or for several counts, and keeps what those solves can share.

    There are three: ``UncapacitatedSolver``, ``CapacitatedSolver``, and ``ReducedSolver``, which
    wraps either.
    """

    @property
    def backend_name(self) -> str:
        """The backend of the last solve."""

    def check_counts(self, counts: Counts) -> None:
        """Raises what ``solve`` would for these counts, without solving."""

    def solve(self, counts: Counts, attempt: Attempt) -> Result:
        """If no solution was found, the result's objective is ``inf``."""

    def why_no_solution(self, result: Result) -> str:
        """A message for the last solve, which found none."""

    def close(self) -> None:
        """Lets go of a cluster, if it holds one."""
