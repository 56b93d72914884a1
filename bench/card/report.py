"""The report, as Markdown and as JSON. Both are rewritten whole after each part."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from datetime import date
from pathlib import Path

from bench.card.processes import NOT_RUN, Outcome
from bench.measure import Row, cell
from tuflp_gpu.support.files import atomic_write


class Report:
    def __init__(self, folder: Path, is_small: bool, parts: list[str]) -> None:
        self._path = folder / "report.md"
        self._is_small = is_small
        self._title = "No GPU was looked for"
        self._machine: Row = {}
        self._seconds: dict[str, float] = {}
        self.outcomes = {name: Outcome(NOT_RUN) for name in parts}

    def name_card(self, found: Outcome) -> None:
        self._machine = found.rows[0] if found.rows else {}
        self._title = self._machine.get("card") or f"No usable GPU: {found.detail or found.state}"
        self._save()

    def add(self, part: str, outcome: Outcome, seconds: float) -> None:
        self.outcomes[part], self._seconds[part] = outcome, seconds
        self._save()

    def summary(self) -> str:
        lines = (f"{name}: {own.state}. {own.detail}" for name, own in self.outcomes.items())
        return "\n".join((self._title, *map(str.strip, lines), f"The report is {self._path}"))

    def _parts(self) -> list[Row]:
        return [
            {"part": name, "result": own.state, "s": self._seconds.get(name), "detail": own.detail}
            for name, own in self.outcomes.items()
        ]

    def _markdown(self) -> str:
        sizes = "Tiny instances, whose times mean little." if self._is_small else "Full sizes."
        facts = [{"fact": name, "value": value} for name, value in self._machine.items()]
        blocks = [f"# {self._title}", f"{date.today()}. {sizes}", _table(self._parts())]
        blocks += ["## Machine", _table(facts)] if facts else []
        for name, outcome in self.outcomes.items():
            if outcome.rows:
                blocks += [f"## {name}", outcome.legend, _table(outcome.rows)]
        return "\n\n".join(filter(None, blocks)) + "\n"

    def _save(self) -> None:
        parts = [row | {"rows": self.outcomes[row["part"]].rows} for row in self._parts()]
        whole = {"machine": self._machine, "small": self._is_small, "parts": parts}
        for ending, text in ((".md", self._markdown()), (".json", json.dumps(whole, indent=1))):
            with atomic_write(self._path.with_suffix(ending)) as file:
                file.write(text.encode())


def _table(rows: Sequence[Row]) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *(map(cell, row.values()) for row in rows)]
    return "\n".join(map(_line, lines))


def _line(cells: Iterable[str]) -> str:
    return "| " + " | ".join(text.replace("|", "\\|") for text in cells) + " |"
