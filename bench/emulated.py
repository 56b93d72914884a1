"""What the CUDA kernels need and do: from the compiler and the emulator. Counted, never timed."""

from __future__ import annotations

from collections.abc import Iterator
from unittest.mock import patch

import numpy as np

import tuflp_gpu as tg
from bench.cases import Cases
from bench.measure import Row
from tests import nvrtc
from tests.emulator import standin
from tuflp_gpu.evaluation.backends.choice import choose_backend
from tuflp_gpu.evaluation.backends.cuda import device
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import scan_orders
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.solving.search.scoring import Scoring
from tuflp_gpu.solving.search.tabu import Style, TabuWalkers

_BLOCK = 128
# Architecture: (the most warps, and the most blocks, on a multiprocessor).
_RESIDENT = {75: (32, 16), 80: (64, 32), 89: (48, 24), 90: (64, 32), 120: (48, 24)}


def _occupancy(registers: int, architecture: int) -> int:
    """Per cent of a multiprocessor's warps. Its 65,536 registers go to warps in lots of 256."""
    warps, blocks = _RESIDENT[architecture]
    fitting = 4 * (16_384 // (-(-registers // 8) * 256))
    return round(100 * min(warps, 4 * blocks, fitting // 4 * 4) / warps)


def registers(cases: Cases, seeds: int) -> Iterator[Row]:
    """Registers (and the occupancy that they allow at 128 threads a block), from NVRTC 13."""
    for module in nvrtc.MODULES:
        built = {arch: nvrtc.compile_module(13, module, arch)[1] for arch in _RESIDENT}
        for name in sorted(built[80]):
            row = {"kernel": name}
            for arch, entries in built.items():
                count = entries[name]["registers"]
                row[f"sm_{arch}"] = f"{count} ({_occupancy(count, arch)}%)"
            local = max(
                entries[name]["stack"] + entries[name]["spilled"] for entries in built.values()
            )
            yield row | {"local bytes": local}


def counts(cases: Cases, seeds: int) -> Iterator[Row]:
    """256 users, 60 + 20 sites: 64 random starts evaluated, and a step of 32 walkers mid-search."""
    for family in ("dense", "geometric"):
        instance = tg.generate(family, 256, 60, 20)
        data = KernelData(instance)
        scoring = Scoring(Constraints(instance), data.floors)
        cpu = choose_backend(data, "cpu", None, None)
        walkers = TabuWalkers(cpu, scoring, 32, np.random.default_rng(0), Style())
        for _ in range(40):
            walkers.step()
        machine = standin.Machine(mode="counted", block=_BLOCK, multiprocessors=16)
        with patch.object(device, "load_cupy", return_value=standin.make_cupy(machine)):
            gpu = choose_backend(data, "cuda", None, None)
            gpu.evaluate(
                np.random.default_rng(0).random((64, 80)) < np.repeat([0.35, 0.25], [60, 20])
            )
            orders = scan_orders(32, scoring.rules.pricing, pairs=False)
            gpu.choose(walkers._states, orders, scoring.rules)
            gpu.propose(walkers._states, np.zeros((32, 3), dtype=np.int64), scoring.rules)
        for name, count in machine.counts.items():
            if name == "probe" or (family != "dense" and not name.endswith("legs")):
                continue
            kinds = ("load", "store", "atomic")
            requests, sectors = (
                sum(count[f"{k}_{unit}"] for k in kinds) for unit in ("requests", "sectors")
            )
            yield {
                "kernel": name,
                "requests": f"{requests:,}",
                "sectors": f"{sectors:,}",
                "sectors a request": sectors / requests,
                "of them atomic": f"{count['atomic_sectors']:,}",
                "% idle lanes": round(100 - 100 * count["busy_lanes"] / (32 * count["steps"])),
            }
