"""Each part runs in a process of its own, so that a crash or a hang costs only that part."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from bench.measure import Row

CHECKOUT = Path(__file__).parents[2]
PASSED, FAILED, STOPPED, NOT_RUN = "passed", "FAILED", "OUT OF TIME", "not run"


class Outcome(NamedTuple):
    state: str
    detail: str = ""
    rows: Sequence[Row] = ()
    legend: str = ""  # of the rows


class Ended(NamedTuple):
    status: int | None  # None if the time ran out
    output: str

    def outcome(self, detail: str = "", rows: Sequence[Row] = ()) -> Outcome:
        if self.status is None:
            return Outcome(STOPPED, detail, rows)
        if self.status == 0:
            return Outcome(PASSED, detail, rows)
        return Outcome(FAILED, self.last_line or f"exit status {self.status}", rows)

    @property
    def last_line(self) -> str:
        return self.output.strip().rpartition("\n")[2]


@dataclass(frozen=True)
class Context:
    folder: Path
    scratch: Path
    is_small: bool

    @property
    def extension_folder(self) -> Path:
        return self.scratch / "build"

    def run(self, command: Sequence[object], log: Path, seconds: float) -> Ended:
        """In the checkout, which need not be installed. The log is written as the command goes."""
        paths = (CHECKOUT, self.extension_folder, os.environ.get("PYTHONPATH"))
        variables = {
            "PYTHONPATH": os.pathsep.join(str(path) for path in paths if path),
            "PYTHONUNBUFFERED": "1",
        }
        with log.open("wb") as file:
            process = subprocess.Popen(
                [str(part) for part in command],
                cwd=CHECKOUT,
                env=os.environ | variables,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        try:
            status = process.wait(max(0.0, seconds))
        except subprocess.TimeoutExpired:
            status = None
        finally:
            _kill_with_children(process)
        return Ended(status, log.read_text("utf-8", errors="replace"))

    def collect_rows(self, module: str, log: Path, seconds: float) -> Outcome:
        """Runs a module that prints rows, and keeps those that it got to."""
        ended = self.run([sys.executable, "-m", module, *["--small"] * self.is_small], log, seconds)
        lines = ended.output.splitlines()
        rows = [json.loads(line) for line in lines if line[:1] + line[-1:] == "{}"]
        return ended.outcome(rows=rows)


def print_row(row: Row) -> None:
    print(json.dumps(row), flush=True)


def _kill_with_children(process: subprocess.Popen) -> None:
    with suppress(ProcessLookupError):
        if os.name == "posix":
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
    process.wait()
