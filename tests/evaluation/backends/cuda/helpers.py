"""What several test modules share."""

import tuflp_gpu as tg
from tests import oracle
from tests.legs.networks import twins
from tuflp_gpu.evaluation.backends.cuda import device


def steps_of(instance, backend, **options):
    """All that a solve reports on its way and at its end, to compare between backends."""
    steps = []

    def note(progress):
        # A slow sort calls back too, with nothing new.
        step = (progress.objective, progress.lower_bound, progress.evaluations)
        if not steps or step != steps[-1]:
            steps.append(step)

    result = tg.solve(instance, backend=backend, callback=note, **options)
    return steps, result.solution.tolist(), result.lower_bound, result.stop_reason


def to_device(array):
    cupy = device.load_cupy()
    copy = cupy.empty(array.shape, dtype=array.dtype)
    copy.set(array)
    return copy


def instance_of(shape, *sizes):
    if shape in ("dense", "legs"):
        return oracle.random_instance(0, *sizes, shape == "legs")
    return twins(1, *sizes, shape)[0]
