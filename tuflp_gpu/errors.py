"""The errors that the package raises on purpose."""


class TuflpError(Exception):
    """Base of this package's errors. The message is complete, and meant for the user."""


class InputError(TuflpError, ValueError):
    """A file, array or option is not valid, or is past a size limit."""


class InfeasibleError(TuflpError):
    """No solution serves every user."""


class BackendError(TuflpError, RuntimeError):
    """A backend or cluster that was asked for cannot be used, or has failed."""


def missing_extra(extra: str, purpose: str) -> InputError:
    return InputError(
        f"{purpose} needs the '{extra}' extra; in the tuflp-gpu checkout, "
        f'run: pip install ".[{extra}]"'
    )
