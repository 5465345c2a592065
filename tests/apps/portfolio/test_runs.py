import numpy as np
import pandas as pd
import pytest
import toy


@pytest.mark.slow
def test_the_portfolio_walks_forward_within_its_limits(local_ray, gdro, tmp_path):
    returns = np.random.default_rng(0).standard_t(5, (420, 5)) * [0.004, 0.008, 0.01, 0.02, 0.03]
    small = ["data.window=60", "data.holding=30", "problem.max_weight=0.5", "tune.path_points=2", "tune.trials=4"]
    small += [
        "methods=[equal_weights,minimum_variance,nominal,w2]",
        "methods.w2.samples=60",
        "methods.nominal.samples=60",
    ]
    for name in "ab":
        prices = pd.DataFrame((1 + returns).cumprod(0), pd.bdate_range("2019-01-01", periods=420), list("VWXYZ"))
        prices.to_csv(tmp_path / f"{name}.csv")
        assert gdro("tune", "portfolio", f"data.path={tmp_path / name}.csv", *small, "--out", tmp_path / name)[0] == 0
        returns[360:] *= -2
    first, second = toy.decisions(tmp_path / "a"), toy.decisions(tmp_path / "b")
    assert {day for day, method in first if first[day, method] != second[day, method]} == {389}
    weights = np.array(list(first.values()))[:, :5]
    assert weights.min() > -1e-7 and weights.max() < 0.5 + 1e-7 and np.allclose(weights.sum(1), 1)
    risk = pd.read_csv(tmp_path / "a/summary.csv", index_col="method")["cvar95"]
    assert risk.drop("equal_weights").max() < 0.8 * risk["equal_weights"]
