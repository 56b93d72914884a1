"""Gives a table's columns their fields, and asks where two could be."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

from tuflp_gpu.errors import InputError
from tuflp_gpu.io.files import FileError
from tuflp_gpu.io.questions import Answer, Question
from tuflp_gpu.io.tables.cells.headers import plain
from tuflp_gpu.io.tables.cells.marks import is_yes_or_no
from tuflp_gpu.io.tables.doubts import Doubts
from tuflp_gpu.io.tables.guessing import meanings
from tuflp_gpu.io.tables.guessing import vocabulary as v
from tuflp_gpu.io.tables.mapping import formulas
from tuflp_gpu.io.tables.mapping.formulas import Formula, Term, columns_of, sum_of
from tuflp_gpu.io.tables.mapping.model import (
    AMOUNTS,
    FIELDS,
    IGNORE,
    LANES,
    LAYOUT,
    TABLES,
    TableMap,
)
from tuflp_gpu.support.logging import log

_SWITCHES = {
    "can_use": "only those with yes may be used",
    "must_use": "those with yes must be open",
    "existing": "those with yes exist today, and may close",
}


def parse_choices(columns: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """From ``{"TABLE.FIELD": header}`` to the headers of each table's fields."""
    choices: dict[str, dict[str, str]] = {table: {} for table in TABLES}
    for key, header in columns.items():
        table, _, field = key.strip().lower().partition(".")
        field = v.FIELD_ALIASES.get(field, field)
        if table not in choices:
            raise InputError(f"--column {key}: TABLE is one of {', '.join(TABLES)}")
        if field not in (fields := (*FIELDS[table], *LAYOUT * (table in LANES), IGNORE)):
            raise InputError(f"--column {key}: {table} has {', '.join(fields)}")
        choices[table][field] = str(header).strip()
    return choices


class Columns:
    """The draft of one TableMap. A field that is in doubt gets no column, and the doubt is noted.

    A choice that starts with + is the answer to a question: it settles that, and leaves the other
    checks in force. ``among`` are the columns to guess from, where a table is shared.
    """

    def __init__(
        self,
        part: TableMap,
        chosen: Mapping[str, str],
        doubts: Doubts,
        among: Iterable[int] | None = None,
    ) -> None:
        self.part, self.name, self.table, self.fields = part, part.name, part.table, part.fields
        self.chosen, self.doubts, self.header = chosen, doubts, part.table.header
        self._among = list(range(len(self.header)) if among is None else among)
        self.in_doubt: set[str] = set()
        self.absent: dict[str, str] = {}  # chosen headers that this table does not have
        self.aside: set[int] = set()  # ignored, or asked about
        for field, text in chosen.items():
            if text and field not in LAYOUT:
                self._take_chosen(field, text)

    def free(self) -> list[int]:
        used = self.aside.union(*map(columns_of, self.fields.values()))
        return [k for k in self._among if k not in used]

    def where(self, test: Callable[[str], object]) -> list[int]:
        return [k for k in self.free() if test(self.header[k])]

    def numbers(self) -> list[int]:
        """The free columns that hold an amount of something, other than money."""
        found = self.where(
            lambda own: not (meanings.says(own, v.LABELS) or meanings.is_capacity(own))
        )
        table = self.table
        found = [k for k in found if table.columns[k].count() and not table.holds_text(k)]
        return [k for k in found if not meanings.holds_money(table, k)]

    def settled(self, field: str) -> bool:
        """Whether it has its column, was said to have none, or has been asked about."""
        return field in self.fields or field in self.chosen or field in self.in_doubt

    def is_ordered(self, field: str) -> bool:
        """Whether the user named its columns unasked."""
        return field in self.chosen and not self.chosen[field].startswith("+")

    def take(self, field: str, *tiers: Sequence[int]) -> None:
        """Gives a field the one column of the first tier that has any."""
        for tier in () if self.settled(field) else tiers:
            if len(candidates := [k for k in self.free() if k in tier]) > 1:
                return self.ask_which(field, candidates)
            if candidates:
                self.fields[field] = sum_of(*candidates)
                return

    def take_by_name(self, field: str) -> None:
        """The field's own name beats a header that only mentions it, but not a synonym."""
        outright, mentioning = self.candidates(field)
        own = [k for k in outright if plain(self.header[k]) == field]
        self.take(field, outright if own else outright + mentioning)

    def candidates(self, field: str) -> tuple[list[int], list[int]]:
        outright = self.where(lambda header: plain(header) in v.OUTRIGHT[field])
        hinted = self.where(
            lambda header: (
                meanings.says(header, v.HINTS[field])
                and not (meanings.is_money(header) or meanings.is_capacity(header))
            )
        )
        # "Demand point" is an id.
        return outright, [
            k
            for k in hinted
            if k not in outright and not (field == "demand" and self.table.holds_text(k))
        ]

    def take_switches(self) -> None:
        for field in (field for field in v.SWITCHES if field in FIELDS[self.name]):
            found = [k for k in self.free() if meanings.switch_of(self.header[k]) == field]
            self.take(field, [k for k in found if is_yes_or_no(self.table, k, field)])
        for k in self.where(lambda header: meanings.says(header, v.UNCLEAR_SWITCHES)):
            if is_yes_or_no(self.table, k):
                offers = [
                    self.answer(own, field, k)
                    for field, own in _SWITCHES.items()
                    if field in FIELDS[self.name] and not self.settled(field)
                ]
                doubt = f"it is not clear what yes and no mean in {self.table.title(k)}"
                self.ask([], doubt, [*offers, self.leaving_out(k)], [k])

    def answer(self, meaning: str, field: str, *terms: int | Term) -> Answer:
        formula = tuple(own if isinstance(own, Term) else Term(own) for own in terms)
        text = "+" * (field in AMOUNTS and bool(terms)) + formulas.to_text(formula, self.header)
        return Answer(meaning, ("--column", f"{self.name}.{field}={text}"))

    def leaving_out(self, *columns: int) -> Answer:
        return self.answer("to leave it out", IGNORE, *columns)

    def ask(
        self,
        fields: Sequence[str],
        doubt: str,
        answers: Sequence[Answer],
        about: Sequence[int] = (),
        advice: str = "",
    ) -> None:
        source = self.table.source
        self.doubts.add(
            Question(source, doubt, answers, advice=advice)
            if answers
            else FileError(source, f"{doubt}; {advice}")
        )
        self.in_doubt.update(fields)
        self.aside.update(about)

    def ask_which(
        self, field: str, candidates: Sequence[int], others: Sequence[Answer] | None = None
    ) -> None:
        """``others`` are offered in place of the sum."""
        if len({self.header[k] for k in candidates}) < len(candidates):
            return self._refuse_repeated(field, candidates)
        answers = [
            self.answer(f"{field} is {self.table.title(k)}", field, k) for k in candidates[:12]
        ]
        advice = f"choose with --column {self.name}.{field}=HEADER"
        if others is None and field in AMOUNTS[:4]:
            answers.append(self.answer(f"{field} is their sum", field, *candidates))
            advice += f", or add them up with {answers[-1].typed()}" * (len(candidates) <= 12)
        doubt = f"{field} could be any of the columns {self.table.titles(candidates)}"
        self.ask([field], doubt, [*answers, *(others or ())], candidates, advice)

    def require(self, field: str, *also: str) -> None:
        if field not in self.fields and field not in self.in_doubt and field not in self.absent:
            offered = self.numbers() if field in AMOUNTS else self.free()
            answers = [
                self.answer(f"{own} is {self.table.title(k)}", own, k)
                for k in offered[:12]
                for own in (field, *also)
            ]
            doubt = f"no column is known as {field} (it has {self.table.titles()})"
            self.ask(
                [field], doubt, answers, advice=f"name it with --column {self.name}.{field}=HEADER"
            )

    def close(self) -> None:
        """What has no field by now is left out."""
        table, free = self.table, [] if self.part.is_matrix else self.free()
        for field, header in self.absent.items():
            doubt = f"it has no column {header!r} for {self.name}.{field}"
            self.ask([field], doubt, [], advice=f"its columns are {table.titles()}")
        self.part.ignore = sorted(
            {*free, *self.aside} - {k for own in self.fields.values() for k in columns_of(own)}
        )
        if money := [k for k in free if meanings.holds_money(table, k)]:
            log.warning("%s: the cost leaves out %s.", table.source, table.titles(money))
        if limits := [k for k in free if meanings.is_capacity(self.header[k]) and k not in money]:
            hint = f" To hold loads against one, name it with --column {self.name}.capacity=HEADER."
            notice = "%s: no capacities are read from %s, so they will not be kept to.%s"
            log.warning(
                notice, table.source, table.titles(limits), hint * ("capacity" in FIELDS[self.name])
            )

    def _take_chosen(self, field: str, text: str) -> None:
        def parsed(own: str) -> Formula | str:
            return formulas.parse(
                own, self.header, loosely=True, single=field not in (*AMOUNTS, IGNORE)
            )

        found = parsed(text[1:] if text.startswith("+") and text not in self.header else text)
        if field == IGNORE:  # each table of the kind takes those that it has
            pieces = map(parsed, text.split("+")) if isinstance(found, str) else [found]
            self.aside = {k for own in pieces if not isinstance(own, str) for k in columns_of(own)}
            found = () if self.aside else found
        if (
            isinstance(found, str)
            and len(repeated := formulas.headed(self.header, found, True)) > 1
        ):
            self._refuse_repeated(field, repeated)
        elif isinstance(found, str):
            self.absent[field] = text
        elif text.startswith("+") and found:  # two answers may both name a column
            ranked = sorted(found, key=lambda term: term.factor is not None)
            self.fields[field] = tuple({term[:2]: term for term in ranked}.values())
        elif found:
            permits = (
                field == "status" and meanings.switch_of(self.header[found[0].column]) == "can_use"
            )
            self.fields["can_use" if permits else field] = found

    def _refuse_repeated(self, field: str, columns: Sequence[int]) -> None:
        advice = (
            "if these are tables side by side, split them into "
            "a file or a sheet each; else rename one"
        )
        self.ask(
            [field], f"it has several columns {self.table.title(columns[0])}", [], columns, advice
        )
