"""Two-level uncapacitated facility location on CUDA, tuned CPU kernels or NumPy.

The names in ``__all__`` are the public interface; the submodules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.2.0"

if TYPE_CHECKING:
    from tuflp_gpu.errors import BackendError, InfeasibleError, InputError, TuflpError
    from tuflp_gpu.evaluation.evaluator import Evaluator
    from tuflp_gpu.formats.instances.writing import write
    from tuflp_gpu.formats.reading import read, read_tables
    from tuflp_gpu.instance import Instance, Labels
    from tuflp_gpu.legs.distances import Distances
    from tuflp_gpu.model.generation import generate
    from tuflp_gpu.reports.writing import write_result
    from tuflp_gpu.result import Progress, Result
    from tuflp_gpu.solving.parameters import Parameters
    from tuflp_gpu.solving.solve import solve
    from tuflp_gpu.solving.sweep import sweep

__all__ = [
    "BackendError",
    "Distances",
    "Evaluator",
    "InfeasibleError",
    "InputError",
    "Instance",
    "Labels",
    "Parameters",
    "Progress",
    "Result",
    "TuflpError",
    "generate",
    "read",
    "read_tables",
    "solve",
    "sweep",
    "write",
    "write_result",
]

# Loaded on first use, so that the command line starts its clock, and catches Ctrl-C, before NumPy.
_HOMES = {
    "errors": ("BackendError", "InfeasibleError", "InputError", "TuflpError"),
    "evaluation.evaluator": ("Evaluator",),
    "legs.distances": ("Distances",),
    "model.generation": ("generate",),
    "instance": ("Instance", "Labels"),
    "formats.reading": ("read", "read_tables"),
    "reports.writing": ("write_result",),
    "formats.instances.writing": ("write",),
    "result": ("Progress", "Result"),
    "solving.parameters": ("Parameters",),
    "solving.solve": ("solve",),
    "solving.sweep": ("sweep",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
