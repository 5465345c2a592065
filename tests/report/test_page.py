import numpy as np
import pandas as pd
import pytest
import toy

from gdro_dist.experiments.metrics import Design
from gdro_dist.report.findings import answer, sweep_answer, tail_comparison

NASTY = "=<script>alert(1)</script> $x_1$ & 5%"


def test_the_answer_says_when_a_baseline_wins_and_when_it_is_noise():
    rows = pd.DataFrame({"context_id": range(40), "block": range(40)})
    costs = {"nominal": 10.0, "w2": 8.0, "gdro": [12.0, 4.2] * 20, "oracle": 1.0}
    results = pd.concat([rows.assign(method=name, cost=cost) for name, cost in costs.items()])
    text = answer(results, {name: name for name in costs}, Design())
    assert text.startswith("w2 had the lowest") and "2.00 (20.0%) below nominal, which is more than noise" in text
    assert "gdro was 0.1 (1.2%) above w2, which is within noise" in text


def test_a_method_at_radius_zero_gets_no_credit_for_tracking():
    kinds, costs = {"nominal": "nominal", "w2": "w2", "tracked": "nominal"}, [10.0, 8.0, 8.0]
    rows = pd.DataFrame({"context_id": range(4), "block": range(4), "seed": [0, 0, 1, 1]})
    results = pd.concat([rows.assign(method=name, cost=cost) for name, cost in zip(kinds, costs)])
    for text in (answer(results, kinds, Design()), *sweep_answer(results, [], kinds, Design())):
        assert text.startswith("tracked had the lowest") and "below nominal" in text


def test_a_ranking_by_cvar_says_which_places_are_noise():
    days = np.random.default_rng(0).normal(size=(2, 60, 20))
    draws = {"gdro": days[0], "twin": days[1], "wide": 1.25 * days[0]}
    tails = {name: np.sort(each, None)[-60:].mean() for name, each in draws.items()}
    rows = pd.DataFrame({"context_id": range(60), "block": range(60)})
    results = pd.concat([rows.assign(method=name, cost=0.0, cost_draws=list(each)) for name, each in draws.items()])
    subject, text, table = tail_comparison(
        results, "cvar95", {"gdro": "gdro", "twin": "w2", "wide": "nominal"}, Design()
    )
    assert subject == "gdro" and "(20.0%) below wide, which is more than noise" in text
    assert list(table["difference"]) == pytest.approx([tail - tails["gdro"] for tail in tails.values()])
    assert list(table["verdict"]) == ["baseline", "within noise", "worse"]


def test_the_page_in_a_browser(local_ray, gdro, tab, tmp_path):
    labelled = f"methods={{nominal: {{}}, gdro: {{radius: 1, family: affine}}, '{NASTY}': {{method: w2, radius: 1}}}}"
    settings = [labelled, f"name='{NASTY}'", "tune.trials=6", "data.options.validation=12", "data.options.count=8"]
    assert gdro("tune", toy.write_config(tmp_path), *settings, "--out", tmp_path / "run")[0] == 0
    first = (tmp_path / "run/report.html").read_bytes()
    (tmp_path / "run/report.html").unlink()
    assert gdro("report", tmp_path / "run")[0] == 0 and (tmp_path / "run/report.html").read_bytes() == first
    assert r"\$x\_1\$ \& 5\%" in (tmp_path / "run/tables.tex").read_text()
    assert f"all,'{NASTY}" in (tmp_path / "run/summary.csv").read_text()
    problems, requests, url = [], [], (tmp_path / "run/report.html").as_uri()
    for event in ("console", "pageerror", "dialog"):
        tab.on(event, lambda problem: problems.append(problem))
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(url)
    assert "lowest mean cost" in tab.inner_text("#answer") and NASTY in tab.inner_text("h1")
    assert NASTY in tab.locator("table").first.inner_text() and tab.locator("table").count() >= 4
    widths = tab.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) >= 3 and min(widths) > 0
    tab.set_viewport_size({"width": 375, "height": 700})
    assert tab.evaluate("document.documentElement.scrollWidth") <= 375
    assert not problems and [each for each in requests if not each.startswith("data:")] == [url]


def test_a_sweeps_page_in_a_browser(local_ray, gdro, tab, tmp_path):
    grid = ["sweep.grid.seed=[0,1]", "sweep.grid.problem.underage=[4,9]", "problem={kind: newsvendor, overage: 1}"]
    settings = ["methods={nominal: {samples: 32}, w2: {radius: 1, samples: 32}}", "data.options.count=8", *grid]
    assert gdro("sweep", toy.write_config(tmp_path), *settings, "--out", tmp_path / "sweep")[0] == 0
    tab.set_viewport_size({"width": 1200, "height": 800})
    tab.goto((tmp_path / "sweep/report.html").as_uri())
    assert all(f"At problem.underage={underage}, " in tab.inner_text("#answer") for underage in (4, 9))
    assert "All 4 cells finished" in tab.inner_text("body") and "failed" not in tab.inner_text("body")
    widths = tab.evaluate("[...document.querySelectorAll('table')].map(t => [t.scrollWidth, t.parentNode.clientWidth])")
    assert len(widths) >= 3 and all(table <= room for table, room in widths)
    tab.locator("a[href^='cells/']").last.click()
    assert "lowest mean cost over 8 test contexts" in tab.inner_text("#answer")
