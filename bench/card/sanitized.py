"""What compute-sanitizer watches: every kernel, on every form of costs."""

from __future__ import annotations

import sys

from tuflp_gpu.cli.kernel_check import all_answers
from tuflp_gpu.evaluation.backends.cuda import device

if __name__ == "__main__":
    # Within a pool's block, an overrun or a stale value would look like good memory.
    device.load_cupy().cuda.set_allocator(None)
    device.OPTIONS = (*device.OPTIONS, "--generate-line-info")
    if all_answers("cuda", 0) != all_answers("numpy", None):
        sys.exit("The answers differ from NumPy's.")
