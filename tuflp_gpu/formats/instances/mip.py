"""Exports the whole integer programme as ``.mps`` or ``.lp``, through HiGHS's writers."""

from __future__ import annotations

import shutil
import tempfile
from contextlib import chdir, nullcontext
from pathlib import Path
from typing import IO

from tuflp_gpu.errors import InputError
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.instance import Instance
from tuflp_gpu.solving.bounds.mip import whole_model
from tuflp_gpu.support.memory import check_fits

_BYTES_PER_ROUTE = 700  # the model and its names, in Python and in HiGHS


def write(instance: Instance, file: IO[bytes], ending: str) -> None:
    """Names hold indices, never ids: these formats allow few characters."""
    import highspy

    routes = instance.m * KernelData(instance).packed.widest * instance.n2
    check_fits(routes * _BYTES_PER_ROUTE, f"a model of {routes:,} routes")
    model = whole_model(instance, binary_routes=True)
    highs = model.programme.to_highs()
    sites = [f"1_{j}" for j in range(instance.n1)] + [f"2_{j}" for j in range(instance.n2)]
    ends = zip(*(part.tolist() for part in model.routes[:3]), strict=True)
    links = zip(model.link_sites.tolist(), model.link_users.tolist(), strict=True)
    named = highs.getLp()
    named.model_name_ = "tuflp"
    named.col_names_ = [f"y{site}" for site in sites] + [f"x_{i}_{a}_{b}" for i, a, b in ends]
    named.row_names_ = [
        *(f"serve_{i}" for i in range(instance.m)),
        *(f"link{sites[site]}_{i}" for site, i in links),
        *(f"sites{k + 1}" for k in model.counted),
    ]
    highs.passModel(named)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"model.{ending}")
        # On Windows, HiGHS can only open a path that is ASCII.
        with nullcontext() if folder.isascii() else chdir(folder):
            status = highs.writeModel(str(path) if folder.isascii() else path.name)
        failed = status == highspy.HighsStatus.kError
        if failed or not _is_complete(path):
            raise InputError(f"HiGHS could not write the model in {Path(folder).parent}")
        with path.open("rb") as written:
            shutil.copyfileobj(written, file)


def _is_complete(path: Path) -> bool:
    """HiGHS does not notice a full disk."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 16))
        return file.read().lower().rstrip().endswith((b"end", b"endata"))
