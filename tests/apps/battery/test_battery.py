import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import gdro_dist as gd
from gdro_dist.apps.battery.prices import read_price_days
from gdro_dist.apps.battery.problem import Battery
from gdro_dist.tables.options import ReadOptions

TIMES = pd.date_range("2023-03-20", "2023-11-01", freq="h", tz="Europe/Berlin", inclusive="left")
ROWS = pd.DataFrame({"time": TIMES, "price": 10.0 * TIMES.hour - 40.5, "forecast": 10.0 * TIMES.hour - 35})
CLOCK = TIMES.tz_localize(None)
FORMS = {
    "offsets": (ROWS, {}, {}),
    "clock": (ROWS.assign(time=CLOCK), {}, {}),
    "utc": (ROWS.assign(time=TIMES.tz_convert("UTC")), {}, {"timezone": "Europe/Berlin"}),
    "german": (ROWS.assign(time=CLOCK.strftime("%d.%m.%Y %H:%M")), {"sep": ";", "decimal": ","}, {}),
    "american": (ROWS.assign(time=CLOCK.strftime("%m/%d/%Y %I:%M %p")), {}, {}),
    "hour column": (ROWS.assign(time=CLOCK.date, hour=CLOCK.hour + 1).iloc[::-1], {}, {}),
    "half hours": (pd.concat([ROWS, ROWS.assign(time=TIMES + pd.Timedelta("30min"))]), {}, {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_days_of_23_and_25_hours_and_prices_below_zero(form, tmp_path):
    rows, saving, reading = FORMS[form]
    rows.to_csv(tmp_path / "prices.csv", index=False, **saving)
    days = read_price_days(tmp_path / "prices.csv", ReadOptions(**reading))
    assert len(days.dates) == 226 and str(days.dates[0]) == "2023-03-20"
    assert (days.prices == 10 * np.arange(24) - 40.5).all() and (days.forecasts == days.prices + 5.5).all()


def test_a_file_without_forecasts_is_refused():
    with pytest.raises(gd.InputError, match="forecast_column"):
        read_price_days(ROWS[["time", "price"]], ReadOptions())


@pytest.mark.parametrize("radius", [0.0, 30.0])
def test_the_schedule_matches_cvxpy(radius):
    prices = np.random.default_rng(0).normal(20 + 40 * np.sin(np.arange(24) / 2), 5, (16, 24))
    into, out = cp.Variable(24, nonneg=True), cp.Variable(24, nonneg=True)
    held = 1 + cp.cumsum(0.8 * into - out)
    rules = [held >= 0, held <= 2, held[-1] == 1, into / 0.5 + out / 0.2 <= 1]
    best = cp.Problem(cp.Minimize(prices.mean(0) @ (into - out) + radius**0.5 * cp.norm(into - out)), rules).solve()
    found = gd.solve(Battery(capacity=2, efficiency=0.8), prices[None], method=gd.W2(radius))
    assert found.status[0] == "converged" and found.worst_case_loss.item() == pytest.approx(best, rel=2e-3)


@pytest.mark.slow
def test_every_method_is_tuned_on_ray_and_none_beats_foresight(local_ray, gdro, tmp_path):
    ROWS.assign(price=ROWS["price"] + np.random.default_rng(0).normal(0, 9, len(ROWS))).to_csv(
        tmp_path / "prices.csv", index=False
    )
    settings = [
        f"data.path={tmp_path / 'prices.csv'}",
        "data.validation_from=null",
        "data.test_from=null",
        "data.every=44",
    ]
    status, output = gdro(
        "tune",
        "battery",
        *settings,
        "generator.epochs=3",
        "tune.trials=2",
        "tune.path_points=2",
        "--out",
        tmp_path / "run",
    )
    assert status == 0, output
    profit = pd.read_parquet(tmp_path / "run/results.parquet").pivot(
        index="context_id", columns="method", values="profit"
    )
    assert len(profit.columns) == 10 and (profit.max(axis=1) <= profit["perfect_foresight"] + 1e-3).all()
