"""Checks and measures the first visible GPU, in under eight minutes, and writes one report."""

from __future__ import annotations

import argparse
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bench.card import checks, timings
from bench.card.extension import build_if_missing
from bench.card.processes import FAILED, PASSED, STOPPED, Context, Outcome
from bench.card.report import Report

_MINUTES = 7.5
_INTERRUPTED = 130
# Each part gets its share of the time that is left, so the later ones have what the earlier spare.
_PARTS = (
    ("CPU extension", build_if_missing, 6),
    ("Device tests", checks.device_tests, 6),
    ("Calls", timings.calls, 4),
    ("Solves", timings.solves, 4),
    ("compute-sanitizer", checks.sanitize, 5),
)


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench card", description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="FOLDER", help="for the report and the logs")
    add("--small", action="store_true", help="tiny instances and fewer tests, for a quick check")
    add("--minutes", type=float, default=_MINUTES, help=f"the time limit (default: {_MINUTES})")
    options = parser.parse_args(arguments)
    if not options.minutes > 0:
        parser.error("--minutes must be more than 0")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {options.out}: {error.strerror}")
    return options


def main(arguments: list[str]) -> int:
    """The exit status is 0 only if a GPU was found, and no part failed or ran out of time."""
    options = _parse(arguments)
    deadline = time.monotonic() + 60 * options.minutes
    report = Report(options.out, options.small, [name for name, *_ in _PARTS])
    with tempfile.TemporaryDirectory() as scratch:
        context = Context(options.out.resolve(), Path(scratch), options.small)
        try:
            with _ending_like_ctrl_c():
                has_card = _check_card(context, report, deadline)
        except KeyboardInterrupt:
            print(report.summary())
            return _INTERRUPTED
    print(report.summary())
    has_faults = any(outcome.state in (FAILED, STOPPED) for outcome in report.outcomes.values())
    return int(has_faults or not has_card)


@contextmanager
def _ending_like_ctrl_c() -> Iterator[None]:
    """So that a scheduler's SIGTERM leaves no part running on the card."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _check_card(context: Context, report: Report, deadline: float) -> bool:
    """Returns whether there is one."""
    card = checks.identify(context, min(60.0, deadline - time.monotonic()))
    report.name_card(card)
    if card.state == PASSED:
        _run_parts(context, report, deadline)
    return card.state == PASSED


def _run_parts(context: Context, report: Report, deadline: float) -> None:
    shares_left = sum(share for *_, share in _PARTS)
    for name, part, share in _PARTS:
        began = time.monotonic()
        seconds = (deadline - began) * share / shares_left
        shares_left -= share
        print(f"{name}, for {seconds:.0f} s at most", file=sys.stderr, flush=True)
        try:
            outcome = part(context, seconds)
        except OSError as error:
            outcome = Outcome(FAILED, str(error))
        report.add(name, outcome, time.monotonic() - began)
