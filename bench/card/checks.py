"""The parts that look for wrong answers: the device tests, and compute-sanitizer."""

from __future__ import annotations

import os
import re
import shutil
import sys
import time
from pathlib import Path

from bench.card.processes import FAILED, NOT_RUN, PASSED, STOPPED, Context, Ended, Outcome

_TOOLS = ("memcheck", "racecheck", "initcheck", "synccheck")
_SUMMARY = re.compile(r"(?:ERROR|RACECHECK) SUMMARY: ((\d+) .*)")
# What it says where the device, the driver or a sandbox does not let it attach.
_REFUSAL = re.compile(r"=+ .*(Device not supported|debugger interface|Unable to load).*")


def identify(context: Context, seconds: float) -> Outcome:
    """Its one row has the card's name and the machine's other facts."""
    return context.collect_rows("bench.card.machine", context.scratch / "machine.log", seconds)


def device_tests(context: Context, seconds: float) -> Outcome:
    selection = "gpu and not slow" if context.is_small else "gpu"
    command = [sys.executable, "-m", "pytest", "-m", selection, "-v", "-p", "no:cacheprovider"]
    ended = context.run(command, context.folder / "tests.log", seconds)
    passed, failed = (
        len(re.findall(rf" {word} +\[", ended.output)) for word in ("PASSED", "FAILED")
    )
    if ended.status is None:
        return Outcome(FAILED if failed else STOPPED, f"{passed} passed, {failed} failed so far")
    return ended.outcome(ended.last_line.strip("= "))


def sanitize(context: Context, seconds: float) -> Outcome:
    if not (program := _find_sanitizer()):
        return Outcome(NOT_RUN, "it is not installed")

    deadline = time.monotonic() + seconds

    def run(tool: str) -> Ended:
        options = ["--tool", tool, "--error-exitcode", 1]
        workload = [sys.executable, "-m", "bench.card.sanitized"]
        left = deadline - time.monotonic()
        return context.run([program, *options, *workload], context.scratch / tool, left)

    ends = {tool: run(tool) for tool in _TOOLS}  # in turn, as a card may allow only one process
    logs = (f"--tool {tool}\n{ended.output}\n" for tool, ended in ends.items())
    (context.folder / "sanitizer.log").write_text("".join(logs), "utf-8")
    verdicts = {tool: _verdict(ended) for tool, ended in ends.items()}
    rows = [
        {"tool": tool, "result": own.state, "detail": own.detail} for tool, own in verdicts.items()
    ]
    worst = min(
        (own.state for own in verdicts.values()), key=(FAILED, STOPPED, NOT_RUN, PASSED).index
    )
    return Outcome(worst, "every kernel, with no memory pool and with line info", rows)


def _verdict(ended: Ended) -> Outcome:
    if refusal := _REFUSAL.search(ended.output):
        return Outcome(NOT_RUN, refusal[0].strip("= "))
    if summary := _SUMMARY.search(ended.output):
        is_clean = ended.status == 0 and summary[2] == "0"
        return Outcome(PASSED if is_clean else FAILED, summary[1])
    return Outcome(STOPPED if ended.status is None else FAILED, ended.last_line)


def _find_sanitizer() -> str | None:
    toolkit = Path(os.environ.get("CUDA_PATH", "/usr/local/cuda"), "bin")
    return shutil.which("compute-sanitizer") or shutil.which("compute-sanitizer", path=toolkit)
