"""What the CUDA kernels need and do: from the compiler and the emulator. Counted, never timed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from unittest.mock import patch

import numpy as np

import tuflp_gpu as tg
from bench.cases import Cases
from bench.measure import Row
from tests import nvrtc
from tests.emulator import standin
from tuflp_gpu.evaluation.backends.choice import choose_backend
from tuflp_gpu.evaluation.backends.cuda import device, device_data
from tuflp_gpu.evaluation.backends.cuda.source import MODULES
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.protocol import scan_orders, tile_users
from tuflp_gpu.model.constraints import Constraints
from tuflp_gpu.solving.search.scoring import Scoring
from tuflp_gpu.solving.search.tabu import Style, TabuWalkers

_BLOCK = 128
CARD = {"memory": 24 * 10**9, "block": 1024, "multiprocessors": 128, "threads": 1536}
# Architecture: (the most warps, and the most blocks, on a multiprocessor).
_RESIDENT = {75: (32, 16), 80: (64, 32), 89: (48, 24), 90: (64, 32), 120: (48, 24)}


def _occupancy(registers: int, architecture: int) -> int:
    """Per cent of a multiprocessor's warps. Its 65,536 registers go to warps in lots of 256."""
    warps, blocks = _RESIDENT[architecture]
    fitting = 4 * (16_384 // (-(-registers // 8) * 256))
    return round(100 * min(warps, 4 * blocks, fitting // 4 * 4) / warps)


def registers(cases: Cases, seeds: int) -> Iterator[Row]:
    """Registers (and the occupancy that they allow at 128 threads a block), from NVRTC 13."""
    for module in MODULES:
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
        scoring = Scoring(Constraints(instance), data)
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
            tg.Evaluator(instance, "cuda").best_moves(walkers._states, top=2)
            for name in ("scan_dense", "scan_legs"):
                machine.counts.pop(name, None)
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


def launches(cases: Cases, seeds: int) -> Iterator[Row]:
    """Main launches on a card of 128 multiprocessors and 24 GB. Kernels are logged, not run."""
    for family, *shape in (("dense", 666, 66, 66), ("geometric", 100_000, 1000, 100)):
        instance, (m, n1, n2) = tg.generate(family, *shape), shape
        batch = np.random.default_rng(0).random((16_384, n1 + n2)) < np.repeat(
            [0.35, 0.25], [n1, n2]
        )
        for watchdog in (False, True):
            machine = standin.Machine(**CARD, watchdog=watchdog, running=False)
            with patch.object(device, "load_cupy", return_value=standin.make_cupy(machine)):
                with patch.object(device.Device, "_probe"):  # its answer would not be real
                    gpu = tg.Evaluator(instance, "cuda")
                for call, rows in (("evaluate", len(batch)), ("scan", 256)):
                    machine.log = []
                    with patch.object(device_data.DeviceData, "ranges", _spying(ranges := [])):
                        getattr(gpu, call)(batch[:rows])
                    grids = [
                        grid for name, grid, *_ in machine.events("launch") if name.startswith(call)
                    ]
                    # A warp is live if it has a tile of users (evaluate), or users (scan).
                    unit = tile_users(m) if call == "evaluate" else 32
                    live = [
                        groups * min(blocks * _BLOCK // 32, -(-users // unit))
                        for (blocks, groups), users in zip(
                            grids, ranges[-len(grids) :], strict=True
                        )
                    ]
                    yield {
                        "instance": f"{m:,} x {n1:,} x {n2}",
                        "watchdog": watchdog,
                        "call": f"{call}, {rows:,} rows",
                        "launches": len(grids),
                        "fewest live warps": min(live),
                        "median": int(np.median(live)),
                    }


def _spying(ranges: list[int]) -> Callable:
    """DeviceData.ranges, noting how many users each launch has."""
    original = device_data.DeviceData.ranges

    def launches(*arguments: object, **options: object) -> Iterator[tuple]:
        for *rest, begin, end in original(*arguments, **options):
            ranges.append(end - begin)
            yield *rest, begin, end

    return launches
