"""Puts the tables' questions to a user at a terminal. Nothing else ever waits for input."""

from __future__ import annotations

import sys
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from tuflp_gpu.assumptions import Answer
from tuflp_gpu.cli.live import paused
from tuflp_gpu.cli.terminal import is_terminal
from tuflp_gpu.errors import InputError
from tuflp_gpu.instance import Instance
from tuflp_gpu.support.files import check_output
from tuflp_gpu.support.logging import log, printable
from tuflp_gpu.tables.questions import Question, causes_of

if TYPE_CHECKING:
    from tuflp_gpu.tables.mapping.model import Mapping


def until_settled(
    load: Callable[[], tuple[Instance, Mapping]], options: Namespace
) -> tuple[Instance, Mapping]:
    """``load`` reads ``options``, to which each answer adds its flags."""
    given: list[Answer] = []
    while True:
        try:
            instance, mapping = load()
            break
        except InputError as error:
            questions = [
                own for own in causes_of(error) if isinstance(own, Question) and own.answers
            ]
            if not (questions and _may_ask(options)) or len(questions) < len([*causes_of(error)]):
                raise
            for question in questions:
                if (answer := _ask(question, options)) is None or answer in given:
                    raise
                given.append(answer)
                _apply(answer, options)
    if given:
        log.info("These flags give the same answers: %s", " ".join(own.typed() for own in given))
        if options.command != "inspect" or not options.output:
            _offer_to_save(mapping, options)
    return instance, mapping


def _may_ask(options: Namespace) -> bool:
    return (
        is_terminal(sys.stdin) and is_terminal(sys.stderr) and not getattr(options, "json", False)
    )


def _reply(prompt: list[str], options: Namespace) -> str:
    began = time.monotonic()
    with paused():
        print("\n".join(map(printable, prompt)), end="", file=sys.stderr, flush=True)
        reply = sys.stdin.readline().strip()
    options.started += time.monotonic() - began  # thinking does not use up a time limit
    return reply


def _ask(question: Question, options: Namespace) -> Answer | None:
    answers = {str(number): own for number, own in enumerate(question.answers, 1)}
    prompt = ["", question.text, *(f"  {key}. {own.meaning}" for key, own in answers.items())]
    while (
        reply := _reply([*prompt, "Which one? (Enter stops) "], options)
    ) and reply not in answers:
        prompt = []
    return answers.get(reply)


def _apply(answer: Answer, options: Namespace) -> None:
    for flag, value in zip(answer.args[::2], answer.args[1::2], strict=True):
        before = getattr(options, name := flag.removeprefix("--"))
        setattr(options, name, [*before, value] if isinstance(before, list) else value)


def _offer_to_save(mapping: Mapping, options: Namespace) -> None:
    from tuflp_gpu.tables.mapping import toml_file

    while name := _reply(["Save this reading as (such as network.toml; Enter skips): "], options):
        path = Path(name.removesuffix(".toml") + ".toml")
        try:
            check_output(path, mapping.paths())
            toml_file.write(mapping, path)
        except InputError as error:
            log.warning("%s", error)
        else:
            return log.info("Saved. From now on, give %s in place of the tables.", path)
