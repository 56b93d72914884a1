"""``python -m bench card`` and ``pytest -m gpu``, as far as they go without a card."""

import json
import subprocess
import sys

import pytest

from bench.card import checks, main
from bench.card.processes import FAILED, NOT_RUN, PASSED, STOPPED, Context, Ended, Outcome
from tests.conftest import ROOT, why_no_gpu

# A machine that only has what `card` asks for.
WITHOUT_EXTRAS = """
import runpy, sys
sys.modules.update(dict.fromkeys('''highspy polars pandas openpyxl xlwt xlrd xlsxwriter psutil
    pymoo playwright distributed dask matplotlib bokeh jinja2 python_calamine'''.split()))
runpy.run_module(sys.argv.pop(1), run_name="__main__")
"""


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)


@pytest.fixture
def no_gpu():
    if not why_no_gpu():
        pytest.skip("there is a GPU")


@pytest.mark.slow
def test_the_marker_finds_every_device_test_without_the_extras():
    listing = ("--collect-only", "-q", "-m")
    bare = python("-c", WITHOUT_EXTRAS, "pytest", *listing, "gpu")
    everywhere = python("-m", "pytest", *listing, "(gpu)")  # which looks in every folder
    found, expected = (
        [x for x in own.stdout.splitlines() if "::" in x] for own in (bare, everywhere)
    )
    assert bare.returncode == 0 and found == expected and len(found) > 100


def test_the_device_tests_fail_without_a_device(no_gpu):
    done = python(
        "-m", "pytest", "-m", "gpu", "-x", "tests/evaluation/backends/cuda/test_limits.py"
    )
    assert done.returncode == 1 and "no GPU: " in done.stdout


def test_without_a_card_the_report_says_why(no_gpu, tmp_path):
    done = python("-c", WITHOUT_EXTRAS, "bench", "card", "--out", tmp_path / "new")
    assert done.returncode == 1
    assert (
        (tmp_path / "new" / "report.md").read_text().startswith(f"# No usable GPU: {why_no_gpu()}")
    )


def test_a_part_that_crashes_or_hangs_keeps_its_rows_and_the_rest_run(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    endings = {"crashes": "raise SystemExit('boom')", "hangs": "time.sleep(99)", "works": ""}

    def part(name):
        (tmp_path / f"{name}.py").write_text(f"import time; print('{{\"a\": 1}}'); {endings[name]}")
        seconds = 2 if name == "hangs" else 60
        return name, lambda context, _: context.collect_rows(name, tmp_path / "log", seconds), 1

    monkeypatch.setattr(main, "_PARTS", [part(name) for name in endings])
    monkeypatch.setattr(checks, "identify", lambda *_: Outcome(PASSED, rows=[{"card": "A card"}]))
    assert main.main(["--out", str(tmp_path)]) == 1
    parts = json.loads((tmp_path / "report.json").read_text())["parts"]
    assert [own["result"] for own in parts] == [FAILED, STOPPED, PASSED]
    assert parts[0]["detail"] == "boom" and all(own["rows"] == [{"a": 1}] for own in parts)
    assert (tmp_path / "report.md").read_text().startswith("# A card")


@pytest.mark.parametrize(
    ("status", "output", "state"),
    [
        (0, "========= ERROR SUMMARY: 0 errors", PASSED),
        (0, "========= RACECHECK SUMMARY: 0 hazards displayed (0 errors, 0 warnings)", PASSED),
        (0, "========= RACECHECK SUMMARY: 2 hazards displayed (0 errors, 2 warnings)", FAILED),
        (1, "========= ERROR SUMMARY: 10 errors", FAILED),
        (1, "The answers differ from NumPy's.\n========= ERROR SUMMARY: 0 errors", FAILED),
        (1, "========= Error: Device not supported.\n========= ERROR SUMMARY: 1 error", NOT_RUN),
        (0, "", FAILED),
        (255, "========= Error: Target application terminated before first instrumented", FAILED),
        (None, "========= COMPUTE-SANITIZER", STOPPED),
    ],
)
def test_only_a_clean_summary_passes_the_sanitizer(tmp_path, monkeypatch, status, output, state):
    monkeypatch.setattr(checks, "_find_sanitizer", lambda: "compute-sanitizer")
    monkeypatch.setattr(Context, "run", lambda *_: Ended(status, output))
    assert checks.sanitize(Context(tmp_path, tmp_path, True), 1).state == state
