"""Loads a ``.cu`` file as one string, which is how CuPy compiles and caches it."""

from __future__ import annotations

import re
from pathlib import Path

# A fused multiply-add would round differently from NumPy and the CPU.
OPTIONS = ("--std=c++17", "--fmad=false")

_PACKAGE = Path(__file__).parents[3]
# A wheel has the kernels inside the package, and a checkout has them beside it.
KERNELS = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
MODULES = sorted(path.stem for path in (KERNELS / "cuda").glob("*.cu"))


def kernel_source(module: str) -> str:
    """``cuda/<module>.cu`` with its includes in place, and ``#line`` marks for error messages."""
    return _expand(f"cuda/{module}.cu", set())


def _expand(name: str, seen: set[str]) -> str:
    seen.add(name)
    lines = [f'#line 1 "{name}"']
    for number, line in enumerate((KERNELS / name).read_text(encoding="utf-8").splitlines(), 1):
        include = re.fullmatch(r'#include "(.+)"', line)
        if include and include[1] not in seen:
            lines += [_expand(include[1], seen), f'#line {number + 1} "{name}"']
        elif include or line == "#pragma once":
            lines.append("")  # which keeps the numbers of the lines
        else:
            lines.append(line)
    return "\n".join(lines) + "\n"
