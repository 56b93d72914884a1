"""What needs a process of its own: signals, a terminal, and imports."""

import json
import os
import signal
import subprocess
import sys
import time

import pytest

import tuflp_gpu as tg
from tests import oracle

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and a pseudo-terminal")
COMMAND = [sys.executable, "-m", "tuflp_gpu"]


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None
        time.sleep(0.02)


@pytest.fixture
def hard(tmp_path):
    instance = tg.generate("dense", 150, 40, 20)
    tg.write(instance, tmp_path / "hard.npz")
    return instance


def start(tmp_path, *flags):
    return subprocess.Popen(
        [*COMMAND, "solve", "hard.npz", "--json", "--output", "best.json", *flags],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


@pytest.mark.parametrize("flags", [["--time-limit", "100"], ["--exact", "--iterations", "20"]])
def test_ctrl_c_prints_and_writes_the_best_solution(tmp_path, hard, flags):
    with start(tmp_path, *flags) as process:
        wait_for(tmp_path / "best.json", process)
        process.send_signal(signal.SIGINT)
        printed = json.loads(process.communicate()[0])
    assert (process.returncode, printed["stop_reason"]) == (130, "interrupted")
    assert printed == json.loads((tmp_path / "best.json").read_text())
    bits = oracle.bits_of(hard, printed["open1"], printed["open2"])
    oracle.assert_close(printed["objective"], oracle.totals(hard, [bits])[0])


def test_after_a_kill_start_goes_on_from_the_output(tmp_path, hard):
    with start(tmp_path, "--time-limit", "100") as process:
        wait_for(tmp_path / "best.json", process)
        process.kill()
    saved = json.loads((tmp_path / "best.json").read_text())
    with start(tmp_path, "--start", "best.json", "--iterations", "1") as process:
        resumed = json.loads(process.communicate()[0])
    assert saved["stop_reason"] == "running" and resumed["objective"] <= saved["objective"]


def test_a_time_limit_holds_inside_a_proof(tmp_path, hard):
    with start(tmp_path, "--exact", "--iterations", "20", "--time-limit", "2") as process:
        result = json.loads(process.communicate()[0])
    assert (process.returncode, result["stop_reason"], result["status"]) == (
        0,
        "time_limit",
        "feasible",
    )
    assert result["lower_bound"] < result["objective"]


def on_a_terminal(arguments, folder):
    import pty

    leader, follower = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120", "PYTHONUTF8": "1"}
    with subprocess.Popen(
        [*COMMAND, *arguments], cwd=folder, stdout=follower, stderr=follower, env=environment
    ):
        os.close(follower)
        shown = b""
        try:
            while part := os.read(leader, 4096):
                shown += part
        except OSError:  # Linux's way to say that the other side has closed
            pass
    os.close(leader)
    return shown.decode()


def test_a_terminal_gets_live_progress_and_ids_as_text(tmp_path):
    labels = tg.Labels((("u",), ("[red]", "\x1b]0;title\x07"), ("[/b]",)))
    tg.write(
        tg.Instance([1, 1], [1], [[[1], [1]]], labels=labels, status=[1, 1, 1]), tmp_path / "a.npz"
    )
    shown = on_a_terminal(["solve", "a.npz"], tmp_path)
    assert "Solving" in shown and "╭" in shown
    assert (
        all(id in shown for id in ("[red]", "\\x1b]0;title\\x07", "[/b]"))
        and "\x1b]0;" not in shown
    )


def test_a_small_solve_imports_nothing_heavy(tmp_path, hard):
    command = [
        sys.executable,
        "-X",
        "importtime",
        *COMMAND[1:],
        "solve",
        "hard.npz",
        "--iterations",
        "1",
    ]
    imports = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    ).stderr
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in imports.splitlines()}
    assert "numpy" in loaded
    assert not loaded & {"cupy", "highspy", "rich", "polars", "matplotlib", "distributed"}
