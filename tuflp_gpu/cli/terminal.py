"""Output that is safe for a terminal, and plain in a pipe."""

from __future__ import annotations

import json
import logging
import math
import os
import sys
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from tuflp_gpu.support.logging import format_amount, log, printable


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty() and os.environ.get("TERM") != "dumb"


def encodable(text: str, stream: TextIO) -> str:
    encoding = stream.encoding or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def say(text: str = "") -> None:
    print(encodable(text, sys.stdout))


def complain(text: str, items: Sequence[str] = ()) -> None:
    print(f"tuflp-gpu: {printable(text)}", file=sys.stderr)
    for number, item in enumerate(items, 1):
        print(f"  {number}. {printable(item)}", file=sys.stderr)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        # Looked up each time, as a live display puts its own stream there.
        print(prefix + printable(record.getMessage()), file=sys.stderr)


@contextmanager
def showing_notices() -> Iterator[None]:
    handler, level = _Notices(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, allow_nan=False))


def format_cost(cost: float) -> str:
    return "infeasible" if cost == math.inf else format_amount(cost)


def print_table(
    rows: Sequence[Sequence[str]], header: Sequence[str] = (), right: Container[int] = ()
) -> None:
    """Without a header, the first column names the values in the second. ``right`` are amounts."""
    cells = [[encodable(cell, sys.stdout) for cell in row] for row in rows]
    if not is_terminal(sys.stdout):
        lines = [header, *cells] if header else cells
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            sized = enumerate(zip(line, widths, strict=True))
            print(
                "  ".join(
                    (str.rjust if k in right else str.ljust)(*cell) for k, cell in sized
                ).rstrip()
            )
        return

    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(show_header=bool(header), box=box.SIMPLE_HEAD if header else box.ROUNDED)
    for index, name in enumerate(header or ("", "")):
        style, amounts = "" if header or index else "bold", index in right
        justify: Any = "right" if amounts else "left"
        table.add_column(name, style=style, overflow="fold", justify=justify, no_wrap=amounts)
    for row in cells:
        table.add_row(*map(Text, row))  # as Text, an id such as [red] is not markup
    Console(highlight=False).print(table)
