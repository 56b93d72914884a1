"""Published and proven values, when the reference cases are beside the checkout."""

import csv
import runpy

import numpy as np
import pytest

import tuflp_gpu as tg
from tests.conftest import CASES, needs_cases, slow
from tests.oracle import assert_consistent

pytestmark = needs_cases
VALUES = {}
if CASES.is_dir():
    with (CASES / "reference.csv").open() as file:
        VALUES = {row["case"]: float(row["objective"]) for row in csv.DictReader(file)}


def under(folder):
    return [case for case in VALUES if case.startswith(folder)]


@pytest.mark.parametrize("case", under("two-level"))
def test_the_default_search_ends_on_the_optimum(case):
    instance = tg.read(CASES / case)
    result = tg.solve(instance, backend="cpu")
    assert result.objective == pytest.approx(VALUES[case], abs=1e-4)
    assert result.lower_bound <= VALUES[case] + 1e-4
    assert_consistent(instance, result)


@pytest.mark.parametrize("case", under("one-level"))
def test_the_search_reaches_the_published_value(case):
    instance = tg.read(CASES / case)
    result = tg.solve(instance, backend="cpu", target=VALUES[case] + 5e-4, iterations=30_000)
    assert result.objective == pytest.approx(VALUES[case], abs=5e-4)
    assert result.lower_bound <= VALUES[case] + 5e-4
    assert_consistent(instance, result)


@pytest.mark.parametrize("name", ["dense-300-80-40-1", "flat-250-250-50-1", "sparse-100-100-50-1"])
def test_the_search_reaches_the_best_known_value(name):
    family, *sizes = name.split("-")
    arrays = runpy.run_path(str(CASES / "make.py"))["make"](family, *map(int, sizes))
    instance = (tg.Instance if "cost" in arrays else tg.Instance.from_legs)(**arrays)
    value = VALUES[f"generated/{name}"]
    result = tg.solve(instance, backend="cpu", target=value, iterations=20_000)
    assert result.lower_bound <= result.objective <= value


@pytest.mark.parametrize("name", ["fl1400-f100", "pcb3038-f200", "fnl4461-1500-60-600-10000"])
def test_hundreds_of_open_sites_take_a_few_hundred_steps(name):
    instance = tg.Instance.from_legs(**runpy.run_path(str(CASES / "from_points.py"))["make"](name))
    target = 1.0005 * VALUES[f"points/{name}"]
    result = tg.solve(instance, backend="cpu", target=target, iterations=600)
    assert result.lower_bound <= result.objective <= target


@pytest.mark.parametrize("name", ["533GapCS.txt", "632GapAS.txt", "1031GapBS.txt", "10FPP_17S.txt"])
def test_the_search_crosses_plateaus(name):
    value = VALUES[f"ufllib/{name}"]
    result = tg.solve(tg.read(CASES / "ufllib" / name), target=value, iterations=10_000)
    assert result.lower_bound <= result.objective == value


@pytest.mark.parametrize(
    "case",
    [*under("two-level/input_66"), *under("ufllib/M"), "ufllib/E10.1", "ufllib/123UnifS.txt"],
)
@pytest.mark.parametrize("steps", [slow(None), 0])
def test_exact_proves_the_reference_value(case, steps):
    result = tg.solve(tg.read(CASES / case), backend="cpu", exact=True, iterations=steps)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(VALUES[case], abs=1e-4)


@pytest.mark.parametrize("case", under("p-median"))
def test_the_default_search_ends_on_the_p_median_optimum(case):
    instance = tg.read(CASES / case)
    result = tg.solve(instance, backend="cpu")
    assert result.lower_bound <= result.objective == VALUES[case]
    assert len(result.open1) <= instance.sites1[1]


@pytest.mark.parametrize(
    "name",
    [
        "contracts-500-1000-300-1",
        "uniform-500-100-50-1",
        *map(slow, ("reach-1000-500-200-1", "gapc-75-75-75-1", "counted-800-400-60-1")),
    ],
)
def test_the_search_reaches_the_value_where_level2_decides(tmp_path, name):
    np.savez(tmp_path / "case.npz", **runpy.run_path(str(CASES / "coupled.py"))["make"](name))
    target = VALUES[f"coupled/{name}"] + 0.01
    result = tg.solve(tg.read(tmp_path / "case.npz"), target=target, iterations=4000)
    assert result.lower_bound <= result.objective <= target
