"""Decides which column is which field, and asks where two could be."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence

from tuflp_gpu.errors import InputError
from tuflp_gpu.io.files import FileError
from tuflp_gpu.io.tables import meanings, names
from tuflp_gpu.io.tables.doubts import Doubts, flag
from tuflp_gpu.io.tables.table import Table
from tuflp_gpu.support.arrays import Floats
from tuflp_gpu.support.logging import log

_FACTOR = re.compile(r"(.*?)\s*\*\s*((?=[0.]*[1-9])\d*\.?\d+(?:e-?\d\d?)?)")


def parse_choices(columns: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """From ``{"TABLE.FIELD": header}`` to the headers of each table's fields."""
    choices: dict[str, dict[str, str]] = {table: {} for table in names.TABLES}
    for key, header in columns.items():
        table, _, field = key.strip().lower().partition(".")
        field = names.FIELD_ALIASES.get(field, field)
        if table not in choices:
            raise InputError(f"--column {key}: TABLE is one of {', '.join(names.TABLES)}")
        if field not in (fields := (*names.FIELDS[table], names.IGNORE)):
            raise InputError(f"--column {key}: {table} has {', '.join(fields)}")
        choices[table][field] = str(header).strip()
    return choices


class Columns:
    """The fields of one table. A field that is in doubt gets no column, and the doubt is noted."""

    def __init__(self, name: str, table: Table, chosen: Mapping[str, str], doubts: Doubts) -> None:
        self.name, self.table, self.chosen, self.doubts = name, table, chosen, doubts
        self.taken: dict[str, list[int]] = {}  # several are added up
        self.factors: dict[int, float] = {}  # by column, from HEADER*FACTOR
        self.in_doubt: set[str] = set()
        self.absent: dict[str, str] = {}  # chosen headers that this table does not have
        self._asked_about: set[int] = set()
        for field, header in chosen.items():
            if header and field != "rows":
                self._take_chosen(field, header)

    def __getitem__(self, field: str) -> int:
        return self.taken[field][0]

    def free(self) -> list[int]:
        used = self._asked_about.union(*self.taken.values())
        return [k for k in range(len(self.table.header)) if k not in used]

    def where(self, test: Callable[[str], object]) -> list[int]:
        return [k for k in self.free() if test(self.table.header[k])]

    def settled(self, field: str) -> bool:
        """Whether it has its column, was said to have none, or has been asked about."""
        return field in self.taken or field in self.chosen or field in self.in_doubt

    def take(self, field: str, *tiers: Sequence[int]) -> None:
        """Gives a field the one column of the first tier that has any."""
        for tier in () if self.settled(field) else tiers:
            if len(candidates := [k for k in self.free() if k in tier]) > 1:
                return self.ask_which(field, candidates)
            if candidates:
                self.taken[field] = candidates
                return

    def take_by_name(self, field: str) -> None:
        """The field's own name beats a header that only mentions it, but not a synonym."""
        outright, mentioning = self.candidates(field)
        own = [k for k in outright if names.plain(self.table.header[k]) == names.plain(field)]
        self.take(field, outright if own else outright + mentioning)

    def candidates(self, field: str) -> tuple[list[int], list[int]]:
        outright = self.where(lambda header: names.plain(header) in names.OUTRIGHT[field])
        mentioning = self.where(
            lambda header: (
                names.HINTS[field] & set(names.words(header))
                and not (
                    meanings.is_money(header) or {"cap", "capacity"} & set(names.words(header))
                )
            )
        )
        if field == "demand":  # "Demand point" is an id
            mentioning = [k for k in mentioning if not self.table.holds_text(k)]
        return outright, [k for k in mentioning if k not in outright]

    def require(self, field: str) -> None:
        if field not in self.taken and field not in self.in_doubt:
            self.ask(
                [field],
                f"no column is known as {field}; its columns are {self.table.titles()}. "
                f"Name it with --column {self.name}.{field}=HEADER",
            )

    def flag(self, field: str, *columns: int) -> str:
        headers = "+".join(self.table.header[k] for k in columns)
        return flag("column", f"{self.name}.{field}", headers)

    def ask(self, fields: Sequence[str], question: str, about: Sequence[int] = ()) -> None:
        self.doubts.add(FileError(self.table.source, question))
        self.in_doubt.update(fields)
        self._asked_about.update(about)

    def ask_which(self, field: str, candidates: Sequence[int], alike: bool = True) -> None:
        question = (
            f"{field} could be any of the columns {self.table.titles(candidates)}; "
            f"choose with --column {self.name}.{field}=HEADER"
        )
        if len({self.table.header[k] for k in candidates}) < len(candidates):
            question = self._repeated(self.table.header[candidates[0]])
        elif alike and field in names.SUMMED and len(candidates) <= 12:
            question += f", or add them up with {self.flag(field, *candidates)}"
        self.ask([field], question, candidates)

    def report(self, shape: str = "", also_used: Sequence[int] = ()) -> None:
        table = self.table
        taken = ", ".join(
            f"{field} = {self._sum_of(self.taken[field])}"
            for field in names.FIELDS[self.name]
            if field in self.taken
        )
        free = sorted(set(self.free()) - set(also_used))
        unused = sorted({*free, *self.taken.get(names.IGNORE, ())})
        parts = (shape, taken, f"not used: {table.titles(unused)}" if unused else "")
        log.info("%s: %s (%s)", self.name, table.source, "; ".join(filter(None, parts)))
        if money := [k for k in free if table.holds_money(k)]:
            log.warning("%s: the cost leaves out %s.", table.source, table.titles(money))
        if limits := [k for k in free if meanings.is_capacity(table.header[k]) and k not in money]:
            hint = f" To see loads against one, name it with --column {self.name}.capacity=HEADER."
            log.warning(
                "%s: this model has no capacities, so %s will not be kept to.%s",
                table.source,
                table.titles(limits),
                hint * ("capacity" in names.FIELDS[self.name]),
            )

    def report_absent(self) -> None:
        for field, header in self.absent.items():
            cause = f"it has no column {header!r} for {self.name}.{field}"
            self.ask([field], f"{cause}; its columns are {self.table.titles()}")

    def _sum_of(self, columns: Sequence[int]) -> str:
        terms = [
            self.table.title(k) + (f" x {self.factors[k]:g}" if k in self.factors else "")
            for k in columns
        ]
        return " + ".join(terms[:12]) + " + ..." * (len(terms) > 12)

    def scaled(self, column: int, values: Floats) -> Floats:
        return values * self.factors[column] if column in self.factors else values

    def _take_chosen(self, field: str, header: str) -> None:
        whole = self._headed(header) and not self._is_product(header)
        parts = [header] if whole or field not in names.SUMMED else header.split("+")
        found = [self._headed_and_scaled(field, part.strip()) for part in parts]
        if repeated := next((own for own in found if len(own) > 1), None):
            self.ask([field], self._repeated(self.table.header[repeated[0]]), repeated)
        elif all(found) or (field == names.IGNORE and any(found)):
            self.taken[field] = [own[0] for own in found if own]
        else:
            self.absent[field] = header

    def _is_product(self, text: str) -> bool:
        """A header may have a star of its own."""
        literal = text.casefold() in map(str.casefold, self.table.header)
        return "*" in text.rstrip("*") and not literal

    def _headed_and_scaled(self, field: str, text: str) -> list[int]:
        if field not in (*names.SUMMED, "rate") or not self._is_product(text):
            return self._headed(text)
        match = _FACTOR.fullmatch(text)
        found = self._headed(match[1]) if match else []
        self.factors |= {k: float(match[2]) for k in found if match}
        return found

    def _headed(self, header: str) -> list[int]:
        for form in (str, str.casefold, names.plain):
            if found := [
                k for k, own in enumerate(self.table.header) if form(own) == form(header) != ""
            ]:
                return found
        return []

    def _repeated(self, header: str) -> str:
        return (
            f"it has several columns {header!r}. If these are tables side by side, split them "
            "into a file or a sheet each; else rename one"
        )
