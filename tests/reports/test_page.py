"""The page, in a headless browser that has no network."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import tuflp_gpu as tg
from tests.cli.conftest import cli
from tests.cli.helpers import save

__all__ = ["cli"]

HOSTILE = "</script><img src=x onerror=alert(1)>{{7*7}}$$x$$"
FILES = {
    "customers": "id,demand,lat,lon\n<i>u</i>,20,52.4,4.9\nv,5,50.8,4.3\nw,9,51.2,6.8\nidle,0,53,7",
    "depots": (
        f"id,fixed cost,lat,lon,status\n{HOSTILE},100,52.1,"
        "5.1,\nB,100,50.9,5.7,\nC,9000,51,4,Existing"
    ),
    "plants": "id,fixed cost,lat,lon\nP,50,51.6,6.1",
}
WHERE = """(title) => {
    const view = Bokeh.index.roots.find((each) => each.model.name === "map");
    const layers = view.model.renderers.map((each) => each.data_source.data);
    const sites = layers.find((each) => each.title?.includes(title));
    const k = sites.title.indexOf(title), box = view.el.getBoundingClientRect();
    const {x_scale, y_scale} = view.frame;
    return [box.left + x_scale.compute(sites.x[k]), box.top + y_scale.compute(sites.y[k])];
}"""


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("the page is tested in Chromium, which is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver, driver.chromium.launch(executable_path=program) as own:
        yield own


@contextmanager
def opened(browser, path, width=1200):
    with browser.new_context(offline=True, viewport={"width": width, "height": 1000}) as context:
        page, errors, requests = context.new_page(), [], []
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        for event in ("pageerror", "dialog"):
            page.on(event, lambda what: errors.append(what))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address := Path(path).resolve().as_uri())
        page.wait_for_selector("body[data-ready]")
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert (errors, [own for own in requests if not own.startswith("data:")]) == ([], [address])


def table(page, name):
    rows = page.locator(f"table[data-name={name}]:visible tbody tr")
    return rows.evaluate_all(
        "rows => rows.map(row => [...row.cells].map(cell => cell.dataset.value "
        "? +cell.dataset.value : cell.textContent))"
    )


def figure(page, name):
    return float(page.locator(f"strong[data-name={name}]:visible").get_attribute("data-value"))


def test_it_equals_the_json_and_shows_hostile_names_as_text(cli, browser):
    save(FILES)
    found = cli("solve net --json --output a.html").json
    with opened(browser, "a.html") as page:
        assert (figure(page, "total"), figure(page, "saving")) == (
            found["objective"],
            found["baseline"]["saving"],
        )
        assert [row[1] for row in table(page, "parts")] == [
            cost for cost in found["cost_parts"].values() if cost
        ]
        assert [row[:2] for row in table(page, "service")] == [
            [*own.values()] for own in found["service"]
        ]
        assert sorted(table(page, "flows")) == sorted([*own.values()] for own in found["flows"])
        page.click("table[data-name=sites] button:text('Load')")
        by_load = sorted(found["sites"], key=lambda own: own["load"])
        assert [(row[0], *row[2:4]) for row in table(page, "sites")] == [
            (own["id"], own["users"], own["load"]) for own in by_load
        ]
        assert HOSTILE in found["open1"] and page.locator("img, td i:not([style])").count() == 0
        page.locator("#map").scroll_into_view_if_needed()
        page.mouse.move(*page.evaluate(WHERE, HOSTILE), steps=2)
        assert (
            "carries 20" in page.locator(".bk-tooltip-content", has_text=HOSTILE).first.inner_text()
        )


def test_a_sweep_shows_each_count_on_a_phone(cli, browser):
    save(FILES)
    rows = cli("sweep net --json --sites1 1:3 --output a.html").json["rows"]
    with opened(browser, "a.html", width=380) as page:
        assert [row[:2] for row in table(page, "sweep")] == [
            [row["count"], row["objective"]] for row in rows
        ]
        page.select_option("#count", "3")
        assert figure(page, "total") == rows[2]["objective"] and len(table(page, "sites")) == 4
        shown = (
            "Bokeh.documents.flatMap(each => each.get_model_by_name('map')?.renderers "
            "?? []).filter(each => each.visible).flatMap(each => each.tags)"
        )
        assert set(page.evaluate(shown)) == {"3"}


TITLES = """() => Bokeh.documents.flatMap(each => each.get_model_by_name("map")?.renderers ?? [])
    .filter(each => each.visible && each.glyph.type === "Text")
    .flatMap(each => each.data_source.data.title.map(title => [title, each.glyph.text_color.value]))
"""
NAMED = FILES | {
    "depots": (
        "id,name,fixed cost,lat,lon,status\nA,Ashby,100,52.1,5.1,\nB,Brook,100,50.9,5.7,\n"
        "C,Croft,9000,51,4,Existing"
    )
}


def test_the_map_marks_what_closes_and_switches_to_the_baseline(cli, browser):
    save(NAMED)
    found = cli("solve net --json --output a.html").json
    with opened(browser, "a.html") as page:
        labels = dict(page.evaluate(TITLES))
        assert labels["Croft"] != labels["Ashby"]
        assert [figure(page, f"sites{k}") for k in (1, 2)] == [len(found["open1"]), 1]
        assert {row[1] for row in table(page, "moves")} == {"C (Croft)"}
        page.check("#views input[value=baseline]")
        assert dict(page.evaluate(TITLES)) == dict.fromkeys(["Croft", "P"], labels["Ashby"])
        page.check("#views input[value='']")
        assert dict(page.evaluate(TITLES)) == labels


def test_a_sweep_has_names_distances_and_an_axis_that_fits_its_curve(cli, browser):
    save(NAMED)
    rows = cli("sweep net --json --sites1 1:2 --output a.html").json["rows"]
    with opened(browser, "a.html") as page:
        shown = table(page, "sweep")
        assert [row[4] for row in shown] == [row["mean_distance"] for row in rows]
        assert shown[1][5] == "B (Brook)"
        low, high = page.evaluate(
            "() => { const {start, end} = Bokeh.documents.map(each => "
            "each.get_model_by_name('curve')).find(Boolean).y_range; return [start, end] }"
        )
        assert high - low < 1.5 * np.ptp([row["objective"] for row in rows])


def test_without_coordinates_it_has_the_charts_alone(browser, tmp_path):
    tg.write_result(result := tg.solve(tg.generate("geometric", 20, 5, 2)), tmp_path / "a.html")
    with opened(browser, tmp_path / "a.html") as page:
        assert figure(page, "total") == result.objective and page.locator("#map").count() == 0


@pytest.mark.slow
def test_a_million_users_are_merged(browser, tmp_path):
    random, m = np.random.default_rng(0), 1_000_000
    users, sites = (random.uniform((-5, 40), (25, 58), (count, 2)) for count in (m, 300))
    ids = (tuple(map(str, range(m))), tuple(map(str, range(300))), ("",))
    labels = tg.Labels(ids, (users, sites, np.full((1, 2), np.nan)), geographic=True)
    lanes = tg.Distances(users, sites, geographic=True)
    instance = tg.Instance.from_legs(np.ones(300), [0], lanes, np.zeros((300, 1)), labels=labels)
    tg.write_result(tg.solve(instance, time_limit=0, bound=False), tmp_path / "a.html")
    assert (tmp_path / "a.html").stat().st_size < 15e6
    with opened(browser, tmp_path / "a.html") as page:
        assert "merged" in page.inner_text(".legend")
