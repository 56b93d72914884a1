"""Decides which column is which field, and asks where two could be."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from tuflp_gpu.errors import InputError
from tuflp_gpu.io.files import FileError
from tuflp_gpu.io.tables import names
from tuflp_gpu.io.tables.table import Table
from tuflp_gpu.support.logging import log


def parse_choices(columns: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """From ``{"TABLE.FIELD": header}`` to the headers of each table's fields."""
    choices: dict[str, dict[str, str]] = {table: {} for table in names.TABLES}
    for key, header in columns.items():
        table, _, field = key.strip().lower().partition(".")
        field = names.FIELD_ALIASES.get(field, field)
        if table not in choices:
            raise InputError(f"--column {key}: TABLE is one of {', '.join(names.TABLES)}")
        if field not in names.FIELDS[table]:
            raise InputError(f"--column {key}: {table} has {', '.join(names.FIELDS[table])}")
        choices[table][field] = str(header).strip()
    return choices


class Columns:
    """The fields of one table."""

    def __init__(self, name: str, table: Table, chosen: Mapping[str, str]) -> None:
        self.name, self.table, self.chosen = name, table, chosen
        self.taken: dict[str, int] = {}
        for field, header in chosen.items():
            if header and field != "rows":
                self.taken[field] = self._headed(field, header)

    def free(self) -> list[int]:
        return [k for k in range(len(self.table.header)) if k not in self.taken.values()]

    def settled(self, field: str) -> bool:
        """Whether it has its column, or was said to have none."""
        return field in self.taken or field in self.chosen

    def take(self, field: str, *tiers: Sequence[int]) -> None:
        """Gives a field the one column of the first tier that has any."""
        if self.settled(field):
            return
        for tier in tiers:
            if len(candidates := [k for k in self.free() if k in tier]) > 1:
                raise self.doubt(field, candidates)
            if candidates:
                self.taken[field] = candidates[0]
                return

    def take_by_name(self, field: str) -> None:
        """The field's own name beats a header that only mentions it, but not a synonym."""
        outright, mentioning = self.candidates(field)
        own = [k for k in outright if names.plain(self.table.header[k]) == names.plain(field)]
        self.take(field, outright if own else outright + mentioning)

    def candidates(self, field: str) -> tuple[list[int], list[int]]:
        outright, mentioning = [], []
        for k, header in enumerate(self.table.header):
            found = set(names.words(header))
            if names.plain(header) in names.OUTRIGHT[field]:
                outright.append(k)
            elif found & names.HINTS[field] and not found & names.CAPACITY:
                mentioning.append(k)
        return outright, mentioning

    def require(self, field: str) -> int:
        if field not in self.taken:
            raise FileError(
                self.table.source,
                f"no column is known as {field}; its columns are {self.table.titles()}. "
                f"Name it with --column {self.name}.{field}=HEADER",
            )
        return self.taken[field]

    def doubt(self, field: str, candidates: Sequence[int]) -> FileError:
        return FileError(
            self.table.source,
            f"{field} could be any of the columns {self.table.titles(candidates)}; "
            f"choose with --column {self.name}.{field}=HEADER",
        )

    def report(self, shape: str = "", also_used: Sequence[int] = ()) -> None:
        table = self.table
        fields = [field for field in names.FIELDS[self.name] if field in self.taken]
        taken = ", ".join(f"{field} = {table.title(self.taken[field])}" for field in fields)
        free = sorted(set(self.free()) - set(also_used))
        parts = (shape, taken, f"not used: {table.titles(free)}" if free else "")
        log.info("%s: %s (%s)", self.name, table.source, "; ".join(filter(None, parts)))
        if limits := [k for k in free if names.CAPACITY & set(names.words(table.header[k]))]:
            log.warning(
                "%s: this model has no capacities, so %s will not be kept to.",
                table.source,
                table.titles(limits),
            )

    def _headed(self, field: str, header: str) -> int:
        headers = self.table.header
        for form in (str, str.casefold, names.plain):
            found = [k for k, own in enumerate(headers) if form(own) == form(header) != ""]
            if len(found) == 1:
                return found[0]
            if found:
                break
        problem = "several columns" if found else "no column"
        raise FileError(
            self.table.source,
            f"it has {problem} {header!r} for {self.name}.{field}; "
            f"its columns are {self.table.titles()}",
        )
