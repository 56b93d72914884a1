"""The errors that the package raises on purpose."""

from collections.abc import Sequence
from importlib.util import find_spec


class TuflpError(Exception):
    """Base of this package's errors. The message is complete, and meant to be shown."""


class InputError(TuflpError, ValueError):
    """A file, array or option is not valid, or is past a size limit."""


class SeveralErrors(InputError):
    """Each argument is the message of one."""

    causes: Sequence[InputError] = ()

    @classmethod
    def of(cls, causes: Sequence[InputError]) -> "SeveralErrors":
        several = cls(*map(str, causes))
        several.causes = causes
        return several

    def __str__(self) -> str:
        numbered = (f"{number}. {cause}" for number, cause in enumerate(self.args, 1))
        return "\n".join([f"{len(self.args)} things need settling:", *numbered])


class InfeasibleError(TuflpError):
    """No solution serves every user."""


class BackendError(TuflpError, RuntimeError):
    """A backend or cluster that was asked for cannot be used, or has failed."""


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Fail before any work is done, and without the cost of importing."""
    if any(find_spec(module) is None for module in modules):
        from tuflp_gpu.installation import install_extra

        raise InputError(f"{purpose} needs the '{extra}' extra; run: {install_extra(extra)}")
