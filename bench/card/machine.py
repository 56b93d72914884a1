"""Prints the card's name and the machine's other facts, or exits with why there is no card."""

from __future__ import annotations

import sys

from bench.card.processes import print_row
from tuflp_gpu.cli.diagnosis import hardware, versions
from tuflp_gpu.errors import BackendError
from tuflp_gpu.evaluation.backends.cuda.device import Device, load_cupy

if __name__ == "__main__":
    try:
        name = Device(0).name
    except BackendError as error:
        sys.exit(str(error))
    print_row({"card": name} | hardware() | versions() | {"cupy": load_cupy().__version__})
