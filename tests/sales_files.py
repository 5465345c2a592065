import contextlib

import numpy as np
import pandas as pd

import gdro_dist as gd

PRODUCTS = ["007", "Café", "milk 1.5%"]
_RNG = np.random.default_rng(0)
DAYS = pd.date_range("2025-03-03", periods=56)
TILL = pd.DataFrame({"Date": DAYS.repeat(_RNG.integers(6, 14, 56)).strftime("%Y-%m-%d")})
TILL = TILL.assign(
    Receipt=[f"R{n}" for n in TILL.index],
    Item=_RNG.choice(["Bun", "Tart"], len(TILL)),
    Qty=_RNG.integers(1, 4, len(TILL)),
)


def history(days=60, start="2024-01-01", frequency="D", seed=0):
    dates = pd.date_range(start, periods=days, freq=frequency, name="date")
    rates = np.array([4, 30, 1500]) * np.where(dates.day_of_week == 5, 2, 1)[:, None]
    return pd.DataFrame(np.random.default_rng(seed).poisson(rates), dates, PRODUCTS)


def long(wide, names=("unique_id", "ds", "y")):
    rows = wide.reset_index().melt("date")
    return pd.DataFrame(dict(zip(names, (rows["variable"], rows["date"], rows["value"]))))


def readings(source, **options):
    """What the file is read as; or, if it gets a question, what each answer gives."""
    try:
        return [gd.read_sales(source, **options)]
    except gd.InputError as question:
        answers = question.readings.values()
    found = []
    for answer in answers:
        with contextlib.suppress(gd.InputError):
            found.append(gd.read_sales(source, **options | answer))
    return found


def totals(source, **options):
    """Each reading's units, by product."""
    return [sales.frame.sum().to_dict() for sales in readings(source, **options)]


def plus(**row):
    """The till, with one more line."""
    return pd.concat([TILL, TILL.iloc[[9]].assign(**row)], ignore_index=True)
