import numpy as np
import pandas as pd

PRODUCTS = ["007", "Café", "milk 1.5%"]


def history(days=60, start="2024-01-01", frequency="D", seed=0):
    dates = pd.date_range(start, periods=days, freq=frequency, name="date")
    rates = np.array([4, 30, 1500]) * np.where(dates.day_of_week == 5, 2, 1)[:, None]
    return pd.DataFrame(np.random.default_rng(seed).poisson(rates), dates, PRODUCTS)


def long(wide, names=("unique_id", "ds", "y")):
    rows = wide.reset_index().melt("date")
    return pd.DataFrame(dict(zip(names, (rows["variable"], rows["date"], rows["value"]))))
