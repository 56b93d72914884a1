"""What the CUDA backend does with a device's limits and failures."""

import sys
import threading
import tomllib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tuflp_gpu as tg
from tests import oracle
from tests.conftest import ROOT, slow
from tests.emulator import streams
from tests.emulator.kernels import KernelFault
from tests.evaluation.backends.test_conformance import (
    all_answers,
    make_backend,
    random_draws,
    random_step,
    relaxed,
    shapes,
)
from tests.oracle import assert_close, random_batch, random_instance
from tuflp_gpu.evaluation.backends import choice, protocol
from tuflp_gpu.evaluation.backends.cuda import device, proposer
from tuflp_gpu.evaluation.backends.cuda.backend import CudaBackend
from tuflp_gpu.evaluation.backends.cuda.memory_plan import plan_memory
from tuflp_gpu.evaluation.backends.cuda.workspace import Parcel, Workspace
from tuflp_gpu.evaluation.backends.kernel_data import KernelData
from tuflp_gpu.evaluation.backends.relaxation import ASCENT, LEDGER, Nodes, NodeValues, Steps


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


@shapes
def test_a_whole_search_takes_the_same_steps_as_on_the_cpu(cuda, legs):
    instance = random_instance(5, 30, 14, 5, legs, "ties")
    options = {"seed": 3, "walkers": 6, "bound": False}
    assert steps_of(instance, cuda, **options) == steps_of(instance, "cpu", **options)


@pytest.mark.parametrize(
    ("legs", "share"), [slow(False, 4), (True, 4), slow(False, 2), slow(True, 9)]
)
def test_a_search_in_a_fraction_of_the_memory_takes_the_same_steps(emulate, legs, share):
    instance = random_instance(6, 1100 if legs else 700, 24, 4, legs)
    options = {"iterations": 14, "walkers": 3, "bound": False}
    roomy = emulate()
    steps_of(instance, "cuda", iterations=1, walkers=3, bound=False)
    machine = emulate(memory=roomy.peak // share + 50_000 * (share > 4))
    assert steps_of(instance, "cuda", **options) == steps_of(instance, "cpu", **options)
    assert 0 < machine.peak <= machine.memory


@shapes
@pytest.mark.parametrize("memory", [70_000, 110_000, 200_000])
def test_totals_and_scans_in_little_memory(emulate, legs, memory):
    emulate(memory=memory)
    instance = random_instance(7, 300, 12, 3, legs)
    batch = random_batch(1, 90, instance)
    gpu, cpu = (tg.Evaluator(instance, name) for name in ("cuda", "cpu"))
    assert gpu.evaluate(batch).tolist() == cpu.evaluate(batch).tolist()
    assert gpu.scan(batch[:9]).tolist() == cpu.scan(batch[:9]).tolist()
    np.testing.assert_equal(gpu.best_moves(batch[:9], 2), cpu.best_moves(batch[:9], 2))


def test_the_plan_first_shortens_prefixes_and_then_streams():
    data = KernelData(random_instance(0, 2000, 20, 10, legs=False))
    roomy, tight, tiny = (plan_memory(data, free) for free in (10**9, 6 * 10**6, 10**6))
    assert roomy.prefix > tight.prefix > tiny.prefix == 0
    assert roomy.column_copy > tight.column_copy == 0
    assert roomy.resident_users == tight.resident_users == 2000 > tiny.resident_users > 0


def test_the_size_that_is_asked_for_is_enough(emulate, caplog):
    instance = random_instance(0, 50, 30, 10, legs=False)
    emulate(memory=30_000)
    with pytest.raises(tg.BackendError, match=r"needs at least [\d.]+ kB") as caught:
        tg.Evaluator(instance, "cuda")
    assert tg.Evaluator(instance, "auto", device=0).backend == "cpu"
    assert "needs at least" in caplog.text
    emulate(memory=1000 * (1 + int(float(str(caught.value).split("at least ")[1].split()[0]))))
    options = {"iterations": 2, "walkers": 2, "bound": False}
    assert steps_of(instance, "cuda", **options) == steps_of(instance, "cpu", **options)
    on_device, on_host = (relaxed(make_backend(instance, b), instance, 0) for b in ("cuda", "cpu"))
    assert on_device == on_host


@shapes
def test_sites_that_outgrow_shared_memory(emulate, legs):
    machine = emulate(shared=1024, block=32)
    instance = random_instance(8, 6, 270, 3, legs)
    gpu, cpu = (make_backend(instance, name) for name in ("cuda", "cpu"))
    batch = random_batch(2, 40, instance)
    assert gpu.evaluate(batch).tolist() == cpu.evaluate(batch).tolist()
    assert all_answers(gpu, instance, 1, 2) == all_answers(cpu, instance, 1, 2)
    walks = [shared for name, _, _, shared in machine.events("launch") if "evaluate_" in name]
    assert walks and not any(walks)


def test_long_jobs_are_cut_into_short_launches(emulate, monkeypatch):
    monkeypatch.setattr(device, "READS_PER_LAUNCH", 600)
    machine = emulate()
    instance = random_instance(9, 200, 6, 4, legs=False)
    batch = random_batch(3, 40, instance)
    found = tg.Evaluator(instance, "cuda").evaluate(batch)
    assert found.tolist() == tg.Evaluator(instance, "cpu").evaluate(batch).tolist()
    monkeypatch.setattr(device, "READS_PER_LAUNCH", 2000)
    options = {"iterations": 1, "bound": False}
    assert steps_of(instance, "cuda", **options) == steps_of(instance, "cpu", **options)
    names = [name for name, *_ in machine.events("launch")]
    assert min(map(names.count, ("evaluate_dense", "scan_dense", "sort_prefixes"))) > 5


@shapes
def test_a_step_allocates_nothing_waits_once_and_moves_only_its_walkers(emulate, legs):
    machine = emulate()
    instance, walkers, logs = random_instance(1, 150, 20, 6, legs), 4, []

    def cut_log(progress):
        if progress.iterations == len(logs):
            logs.append(machine.log)
            machine.log = []

    tg.solve(
        instance, backend="cuda", iterations=15, walkers=walkers, callback=cut_log, bound=False
    )
    assert len(logs) == 16
    for log in logs[2:]:
        others = [event for event in log if event[0] != "launch"]
        assert others == [
            ("upload", walkers * (26 + 32)),
            ("download", walkers * 48),
            ("wait", None),
        ]


def test_the_instance_is_uploaded_and_sorted_once(emulate):
    machine = emulate()
    instance = random_instance(1, 60, 8, 4, legs=False)
    evaluator, batch = tg.Evaluator(instance, "cuda"), random_batch(0, 50, instance)
    evaluator.evaluate(batch)
    assert machine.events("upload").count(instance.cost.nbytes) == 1
    machine.log = []
    evaluator.evaluate(batch)
    assert machine.events("upload") == [batch.size]
    assert "sort_prefixes" not in [name for name, *_ in machine.events("launch")]


def test_a_device_error_in_a_search_keeps_the_best_solution(emulate, caplog):
    instance, seen = random_instance(2, 30, 12, 4, legs=True), []
    emulate(launches_left=30)
    result = tg.solve(
        instance,
        backend="cuda",
        iterations=50,
        bound=False,
        callback=lambda p: seen.append(p.objective),
    )
    assert (result.stop_reason, result.backend) == ("backend_error", "cuda")
    assert 0 < result.iterations < 50
    assert result.objective <= seen[-1] * (1 + 1e-9)
    oracle.assert_consistent(instance, result)
    assert "CUDA error 719" in caplog.text


def test_auto_goes_on_with_the_same_steps_on_the_cpu_after_a_device_error(emulate, caplog):
    instance = random_instance(2, 30, 12, 4, legs=True)
    machine = emulate(launches_left=30)
    options = {"iterations": 20, "bound": False}
    assert steps_of(instance, "auto", device=0, **options) == steps_of(instance, "cpu", **options)
    assert machine.launches_left < 0
    assert "Using backend cpu" in caplog.text


def finish_starting_cuda():
    for thread in threading.enumerate():
        if thread.name == "CUDA start":
            thread.join()


def test_auto_starts_on_the_cpu_and_hands_over_without_changing_a_step(emulate, monkeypatch):
    instance, names = random_instance(0, 30, 12, 4, legs=True), []
    machine, options = emulate(), {"iterations": 8, "walkers": 3, "bound": False}
    assert tg.solve(instance, **options).backend == "cpu" and not machine.log
    monkeypatch.setattr(choice, "START_CUDA_AFTER_SECONDS", 1e-9)

    def watch(progress):
        names.append(progress.best().backend)
        finish_starting_cuda()

    result = tg.solve(instance, callback=watch, **options)
    assert names == ["cpu"] * 3 + ["cuda"] * 6 and len(machine.events("compile")) > 5
    on_cpu = tg.solve(instance, backend="cpu", **options)
    assert (result.objective, result.evaluations) == (on_cpu.objective, on_cpu.evaluations)
    emulate(edit=lambda source: source.replace("3 * threadIdx.x", "2 * threadIdx.x"))
    assert tg.solve(instance, callback=watch, **options).backend == "cpu"


def test_only_a_run_that_the_clock_ends_fills_the_device_with_walkers(emulate, monkeypatch):
    emulate()
    instance, stepped, choose = random_instance(0, 10, 5, 2, legs=True), [], CudaBackend.choose

    def noting(gpu, states, *rest):
        stepped.append(states)
        return choose(gpu, states, *rest)

    monkeypatch.setattr(CudaBackend, "choose", noting)

    def walkers(**limits):
        options = {"backend": "cuda", "bound": False, "callback": lambda now: now.iterations > 0}
        tg.solve(instance, **options, **limits)
        return len(stepped[-1])

    assert walkers(time_limit=99) == 103
    assert walkers() == walkers(time_limit=99, iterations=9) == 32
    assert walkers(time_limit=99, walkers=3) == 3


def test_without_a_watchdog_nothing_is_cut(emulate, monkeypatch):
    monkeypatch.setattr(device, "READS_PER_LAUNCH", 5000)
    instance = random_instance(9, 200, 6, 4, legs=False)
    batch, grids = random_batch(3, 96, instance), []
    for watchdog in (False, True):
        machine = emulate(watchdog=watchdog)
        assert_close(tg.Evaluator(instance, "cuda").evaluate(batch), oracle.totals(instance, batch))
        grids.append(
            [grid for name, grid, *_ in machine.events("launch") if name == "evaluate_dense"]
        )
    assert grids[0] == [(4, 3)] and {groups for _, groups in grids[1]} == {1}


def test_one_walker_that_wants_pairs_does_not_make_the_others_pay(emulate, monkeypatch):
    monkeypatch.setattr(device, "READS_PER_LAUNCH", 110_000)
    machine, instance = emulate(), random_instance(9, 256, 60, 50, legs=True)
    gpu, launches = make_backend(instance, "cuda"), []
    machine.running = False  # only launches are counted
    states, orders, rules = random_step(instance, 0, 32)
    for wanting in (0, 1, 32):
        orders[:, protocol.KINDS] = protocol.FLIPS_AND_SWAPS
        orders[:wanting, protocol.KINDS] |= protocol.PAIRS
        machine.log = []
        gpu.choose(states * (np.arange(110) % 20 == 0).astype(np.uint8), orders, rules)
        launches.append([name for name, *_ in machine.events("launch")].count("scan_legs"))
    assert launches[1] <= launches[0] + 2 and 2 * launches[1] < launches[2]


def test_calls_of_different_kinds_take_turns_without_allocating(emulate):
    machine, instance = emulate(), random_instance(3, 12, 9, 5, legs=True)
    evaluator, bits = tg.Evaluator(instance, "cuda"), np.arange(14) % 2 == 0
    for _ in range(2):
        machine.log = []
        evaluator.swaps(bits, 1), evaluator.swaps(bits, 2), evaluator.flips(bits)
    assert not machine.events("allocate")


def test_calls_on_different_streams_wait_for_each_other(cuda):
    instance, cupy = random_instance(3, 12, 5, 3, legs=True), device.load_cupy()
    evaluator = tg.Evaluator(instance, cuda)
    batches = [random_batch(k, 40 * k, instance) for k in (2, 1, 9)]
    streams, found = [cupy.cuda.Stream(non_blocking=True) for _ in batches], []
    for stream, batch in zip(streams, batches, strict=True):
        with stream:
            rows = to_device(batch)
            found.append((evaluator.evaluate(rows), evaluator.flips(rows)))
    del evaluator
    for stream, batch, (totals, flips) in zip(streams, batches, found, strict=True):
        with stream:
            assert_close(totals.get(), oracle.totals(instance, batch))
            assert flips.get().tolist() == tg.Evaluator(instance, "cpu").flips(batch).tolist()


def test_the_stand_in_notices_streams_that_do_not_wait(emulate, monkeypatch):
    machine = emulate()
    monkeypatch.setattr(streams.Stream, "wait_event", lambda *_: None)
    with pytest.raises(KernelFault, match="neither waits"):
        test_calls_on_different_streams_wait_for_each_other("cuda")
    machine.order.free = lambda allocation: None
    machine.order.unsafe_frees = 0


def test_the_extras_leave_one_nvrtc_with_cuda_12_and_the_headers_with_the_tests():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert not any("nvrtc" in name or "cupy" in name for name in extras["test-tools"])
    if sys.platform == "linux":
        assert pytest.importorskip("cuda.pathfinder").find_nvidia_header_directory("cudart")


@pytest.mark.parametrize(
    ("machine", "message"),
    [
        ({"status": 35, "driver": 0}, "no NVIDIA driver was found; install it"),
        ({"status": 35, "driver": 12040}, r"too old .* pip install \".\[cuda12\]\""),
        ({"status": 100}, "sees no GPU"),
        ({"launches_left": 0}, r"failed with CUDARuntimeError.*pip install"),
    ],
)
def test_an_unusable_gpu_is_explained(emulate, caplog, machine, message):
    emulate(**machine)
    instance = random_instance(0, 3, 2, 2, legs=True)
    with pytest.raises(tg.BackendError, match=message):
        tg.solve(instance, backend="cuda")
    assert [tg.Evaluator(instance, device=0).backend for _ in range(2)] == ["cpu", "cpu"]
    assert caplog.text.count("Using backend cpu") == 1


def test_a_missing_cupy_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(tg.BackendError, match=r"CuPy is not installed.*\[cuda13\]"):
        tg.Evaluator(random_instance(0, 3, 2, 2, legs=True), "cuda")


@pytest.mark.parametrize("number", [0, 1])
def test_a_thread_that_had_no_context_can_go_on_with_its_own_kernels(emulate, number):
    emulate(devices=2).select(number)
    instance = random_instance(0, 9, 4, 3, legs=True)
    evaluator = tg.Evaluator(instance, "cuda", device=number)
    batch = to_device(np.ones((2, 7), bool))

    def use():
        totals = evaluator.evaluate(batch)
        return bool((totals == totals).all())

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(use).result()


def test_the_stand_in_notices_a_context_that_was_taken_away(emulate):
    machine, array = emulate(), to_device(np.ones(2))
    assert array.all()
    machine.context = None
    with pytest.raises(RuntimeError, match="INVALID_CONTEXT"):
        array.all()


@pytest.mark.parametrize("call", ["evaluate", "choose", "propose", "assign", "relax", "best_moves"])
def test_the_stand_in_notices_pinned_memory_that_is_reused_too_soon(emulate, monkeypatch, call):
    emulate()
    instance, send = random_instance(0, 9, 4, 3, legs=True), Parcel.send
    gpu, (states, draws, rules) = make_backend(instance, "cuda"), random_draws(instance, 0, 2)
    calls = {
        "evaluate": lambda: gpu.evaluate(states != 0),
        "choose": lambda: gpu.choose(*random_step(instance, 0, 2)),
        "propose": lambda: gpu.propose(states, draws, rules),
        "assign": lambda: gpu.assign(states, rules.pricing),
        "relax": lambda: relaxed(gpu, instance, 0),
        "best_moves": lambda: tg.Evaluator(instance, "cuda").best_moves(states != 0),
    }
    calls[call]()

    def send_and_overwrite(parcel, *arrays):
        send(parcel, *arrays)
        parcel._staged ^= 1

    monkeypatch.setattr(Parcel, "send", send_and_overwrite)
    with pytest.raises(KernelFault, match="while a copy from it was in flight"):
        calls[call]()


@shapes
def test_swap_corrections_that_outgrow_their_table_or_the_memory(emulate, monkeypatch, legs):
    monkeypatch.setattr(proposer, "_FIRST_PAIRS_A_SITE", 1)
    instance = oracle.local_instance(0, 60, 250, 1, legs)
    states, draws, rules = random_draws(instance, 0, 2)
    states[:, :250], states[:, 250] = np.arange(250) % 21 == 0, 1
    rules = protocol.Rules(protocol.Pricing(2.0**20, 2.0**40), rules.fixed, rules.counts)
    expected = make_backend(instance, "numpy").propose(states, draws, rules)
    for budget, windows in ((None, False), (28_000, True)):
        machine, gpu = emulate(), make_backend(instance, "cuda")
        gpu._proposer._workspace.budget = budget or gpu._proposer._workspace.budget
        np.testing.assert_equal(gpu.propose(states, draws, rules), expected)
        names = [name for name, *_ in machine.events("launch")]
        assert names.count("make_proposals") > 1
        assert (names.count("take_swaps") > names.count("make_proposals")) == windows


def test_the_stand_in_notices_pinned_memory_that_is_let_go_too_soon(emulate, monkeypatch):
    emulate()
    workspace = Workspace(device.Device(0), 1 << 20)
    place = workspace.divide({"all": (1 << 19, np.uint8)})["all"]

    def send_and_grow(size):
        workspace.parcel(place, ((1,), np.uint8)).send(np.ones(1, np.uint8))
        workspace.parcel(place, ((size,), np.uint8))

    send_and_grow(1 << 17)
    monkeypatch.setattr(device.Device, "synchronize", lambda _: None)
    with pytest.raises(KernelFault, match="replaced too soon"):
        send_and_grow(1 << 19)


def test_a_walk_takes_only_the_shared_memory_that_its_sums_need(emulate):
    machine, instance = emulate(), random_instance(0, 70, 9, 4, legs=True)
    gpu = make_backend(instance, "cuda")
    gpu.choose(*random_step(instance, 0, 2))
    relaxed(gpu, instance, 2)  # a seed without one supplier, whose loads need a hash table too
    taken = {(name, shared) for name, _, _, shared in machine.events("launch") if "_legs" in name}
    assert taken == {("scan_legs", 8 * 14), ("relax_legs", 8 * 13), ("relax_legs", 0)}


def test_the_bound_ends_if_more_sites_are_wanted_than_are_free(cuda):
    instance = random_instance(0, 5, 6, 1, legs=True)
    states = np.uint8([[0, 0, protocol.LOCKED, 0, protocol.LOCKED, 0, 5]])
    ascent = np.zeros(1, ASCENT)
    ascent[0] = (1e6, 9e7, 0.7, 0.05, 0.3, 1.1, 0.66, 2, 1, 5e8, 1e8, (6, 1), (6, 1), 0)
    for name in (cuda, "cpu", "numpy"):
        nodes = Nodes(states, np.zeros(1, LEDGER), [NodeValues(np.zeros(24))])
        found = make_backend(instance, name).relax(nodes, Steps(ascent, np.arange(7), 1), True)
        assert found.usages.tolist() == [[1, 1, 0, 1, 0, 1, 1]]


def test_a_second_gpu_is_used_and_the_current_one_is_put_back(emulate):
    machine = emulate(devices=2)
    instance = random_instance(0, 9, 4, 3, legs=True)
    assert_close(
        tg.solve(instance, backend="cuda", device=1, iterations=9).objective,
        oracle.optimum(instance),
    )
    assert machine.contexts == {1}
    machine.select(0)
    tg.Evaluator(instance, "cuda", device=1).flips(np.ones(7))
    assert machine.context == 0
    with pytest.raises(tg.BackendError, match="no GPU 2; this machine has 2"):
        tg.Evaluator(instance, "cuda", device=2)
    with pytest.raises(tg.InputError, match="batch is on GPU 0"):
        tg.Evaluator(instance, "cuda", device=1).evaluate(to_device(np.ones((1, 7), bool)))


class OtherLibrarysTensor:
    def __init__(self, array):
        self._array = array

    def __dlpack_device__(self):
        return self._array.__dlpack_device__()

    def __dlpack__(self, **options):
        export = getattr(self._array, "__dlpack__", None)
        return export(**options) if export else self._array


@pytest.mark.parametrize("wrap", [lambda array: array, OtherLibrarysTensor])
@pytest.mark.parametrize("dtype", [bool, np.float32])
def test_a_device_batch_gives_a_device_array(cuda, wrap, dtype):
    instance = random_instance(3, 12, 5, 3, legs=True)
    batch = random_batch(4, 70, instance)
    evaluator = tg.Evaluator(instance, cuda)
    totals = evaluator.evaluate(wrap(to_device(batch.astype(dtype))[::2]))
    assert isinstance(totals, device.load_cupy().ndarray)
    assert_close(totals.get(), oracle.totals(instance, batch[::2]))
    assert evaluator.evaluate(to_device(batch)[:0]).shape == (0,)
    with pytest.raises(tg.InputError, match="only 0 and 1"):
        evaluator.evaluate(to_device(batch * 2))


@pytest.mark.parametrize("wrap", [lambda array: array, OtherLibrarysTensor])
@pytest.mark.parametrize(("n1", "kind"), [(5, "plain"), (5, "never"), (260, "forbidden")])
def test_a_device_batch_gives_its_neighbours_as_device_arrays(cuda, wrap, n1, kind):
    instance = random_instance(3, 6, n1, 3, True, kind)
    batch = random_batch(4, 4, instance) & (np.arange(n1 + 3) > n1 - 9)
    gpu, cpu = tg.Evaluator(instance, cuda), tg.Evaluator(instance, "cpu")

    def answers(evaluator, given):
        return [evaluator.scan(given), evaluator.flips(given), *evaluator.best_moves(given, 3)]

    on_device = to_device(batch)
    for given, uploaded in (
        (batch, on_device),
        (batch[:0], on_device[:0]),
        (batch[1], to_device(batch[1])),
    ):
        found = answers(gpu, wrap(uploaded))
        assert all(isinstance(part, device.load_cupy().ndarray) for part in found)
        np.testing.assert_equal([part.get() for part in found], answers(cpu, given))


def test_only_the_chosen_moves_leave_the_device(emulate):
    machine, instance = emulate(), random_instance(3, 12, 9, 5, legs=True)
    evaluator = tg.Evaluator(instance, "cuda")
    evaluator.scan(random_batch(1, 1, instance))  # which sorts
    machine.log = []
    evaluator.best_moves(random_batch(0, 40, instance), top=2)
    assert sum(machine.events("download")) == 40 * 2 * 24


def test_any_nonzero_byte_of_a_device_bool_is_true(cuda):
    instance = random_instance(3, 12, 5, 3, legs=True)
    batch = random_batch(4, 70, instance)
    totals = tg.Evaluator(instance, cuda).evaluate(to_device(batch * np.uint8(254)).view(bool))
    assert_close(totals.get(), oracle.totals(instance, batch))


def test_a_device_batch_never_passes_through_the_host(emulate):
    machine = emulate()
    instance = random_instance(3, 12, 5, 3, legs=True)
    evaluator, batch = tg.Evaluator(instance), to_device(random_batch(4, 40, instance))
    for _ in range(2):
        machine.log = []
        for call in (evaluator.evaluate, evaluator.scan, evaluator.flips, evaluator.best_moves):
            call(batch)
    assert evaluator.backend == "cuda"
    assert machine.events("launch") and not machine.events("upload") + machine.events("download")
    with pytest.raises(tg.InputError, match="runs on backend cpu"):
        tg.Evaluator(instance, "cpu").evaluate(batch)
