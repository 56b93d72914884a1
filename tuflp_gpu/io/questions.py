"""Doubts about an input, with the flags that settle them."""

from __future__ import annotations

import shlex
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from tuflp_gpu.errors import InputError, SeveralErrors
from tuflp_gpu.io.files import FileError


class Answer(NamedTuple):
    meaning: str
    args: tuple[str, ...]  # the words to add to the command

    def typed(self) -> str:
        """For a shell: ``--column level1.fixed_cost='Rent 2026'``."""
        pairs = (word.partition("=") for word in self.args)
        return " ".join(key + sign + (value and shlex.quote(value)) for key, sign, value in pairs)


class Question(FileError):
    """Its message ends with ``advice``, or else with each answer."""

    def __init__(
        self,
        source: object,
        doubt: str,
        answers: Sequence[Answer],
        place: str = "",
        advice: str = "",
    ) -> None:
        advice = advice or "; ".join(f"{each.meaning}: give {each.typed()}" for each in answers)
        super().__init__(source, f"{doubt}; {advice}", place)
        self.text, self.answers = str(FileError(source, doubt, place)), list(answers)

    def to_dict(self) -> dict[str, Any]:
        answers = [{"meaning": each.meaning, "args": list(each.args)} for each in self.answers]
        return {"text": self.text, "answers": answers}


def causes_of(error: InputError) -> Iterable[InputError]:
    return error.causes if isinstance(error, SeveralErrors) else [error]
