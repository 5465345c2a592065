"""A policy on BART: a year of days, with a new process each month, against the backtest; and its alarm in 2020."""

import multiprocessing
import os
import tempfile
import time
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import torch

import gdro_dist as gd
from gdro_dist.calibration.health import DriftAlarm

PROBLEM = gd.Newsvendor(9, 1)


def model(context: np.ndarray, count: int) -> np.ndarray:
    """The usual exits on this weekday, with noise of 7% that the stations mostly share."""
    return np.asarray(context) * np.exp(
        0.06 * np.random.normal(size=(count, 1)) + 0.04 * np.random.normal(size=(count, len(context)))
    )


def days_of(path: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    exits = gd.read_sales(path).frame.iloc[:, :10].fillna(0)
    usual = np.median([exits.shift(7 * weeks) for weeks in range(1, 9)], 0) + 1
    return pd.DataFrame(usual, exits.index, exits.columns)[56:], exits[56:]


def month(data: str, saved: str, name: str) -> np.ndarray:
    (contexts, exits), policy, decisions = days_of(data), gd.Policy.load(saved, PROBLEM, model), []
    for day in contexts.loc[name].index:
        decisions.append(policy.decide(contexts.loc[[day]]).decision)
        policy.observe(contexts.loc[[day]], exits.loc[[day]])
        if policy._kept.learnt.alarm.since == 0:
            print(f"Alarm on {day.date()}: {policy.health().cause}, in {policy.health().coordinate}.", flush=True)
    policy.save(saved)
    return torch.cat(decisions).numpy()


def a_late_day(days: int = 3000, timed: int = 30) -> None:
    """The processor time of deciding and observing one day, and of saving, after so many."""
    rng = np.random.default_rng(0)
    contexts = rng.uniform(20, 40, (days + timed, 10))
    outcomes, seconds = contexts * rng.lognormal(0, 0.08, contexts.shape), np.zeros(2)
    policy = gd.Policy(PROBLEM, model, gd.W2(1.0), track=True)
    policy.observe(contexts[:days], outcomes[:days], keys=range(days))
    with tempfile.TemporaryDirectory() as folder:
        policy.save(path := f"{folder}/policy.safetensors")
        for day in range(days, days + timed):
            started = time.process_time()
            policy.decide(contexts[[day]], keys=[day])
            policy.observe(contexts[[day]], outcomes[[day]], keys=[day])
            learnt = time.process_time()
            policy.save(path)
            seconds += learnt - started, time.process_time() - learnt
        size = os.path.getsize(path) / 1e6
    day, saving = 1e3 * seconds / timed
    print(f"After {days:,} days of ten products, a day takes {day:.1f} ms, and saving {size:.1f} MB {saving:.1f} ms.")


def main(arguments: Namespace) -> None:
    torch.set_num_threads(1)
    a_late_day()
    (contexts, exits), year = days_of(arguments.bart), slice("2019-05", "2020-04")
    before = slice("2018-05", "2019-04")
    policy = gd.calibrate(PROBLEM, model, contexts[before], exits[before], method=gd.W2(), track=True, block=7).policy()
    past = gd.backtest(PROBLEM, model, contexts[year], exits[year], policy=policy)
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh,
    ):
        policy.save(saved := f"{folder}/policy.safetensors")
        months = [
            fresh.submit(month, arguments.bart, saved, str(name)).result()
            for name in pd.period_range(year.start, year.stop, freq="M")
        ]
    print(f"{past}\nThe daily loop gave the same decisions: {np.array_equal(np.concatenate(months), past.decision)}.")
    raised, rng = 0, np.random.default_rng(0)
    for _ in range(60):
        alarm = DriftAlarm()
        for error in rng.standard_t(4, (1000, 3)):
            alarm.watch(error)
            raised += alarm.since == 0
    print(f"In 60,000 outcomes of steady worlds there were {raised} false alarms; the stated rate allows 30.")
