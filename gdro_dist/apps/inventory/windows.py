"""A sales history as contexts: each period with the window before it, split by time."""

import numpy as np
import torch
from torch import Tensor

from gdro_dist.apps.inventory.sales.history import Sales
from gdro_dist.core.datasets import Split
from gdro_dist.core.errors import InputError

MIN_PERIODS = 20
_MIN_TRAINING = 8
_WEEK = 7


def windows(sales: Sales, length: int, calendar: bool) -> tuple[Tensor, Tensor]:
    """Views [N + 1, length, S (+ 2)] and outcomes [N, S]. The last window is for the period to come."""
    columns = np.concatenate([sales.as_known(), sales.calendar()], 1) if calendar else sales.as_known()
    history = torch.from_numpy(np.ascontiguousarray(columns))
    return history.unfold(0, length, 1).mT, history[length:, : len(sales.products)]


def fitted_sizes(periods: int, window: int, validation: int | None, test: int | None) -> tuple[int, int, int, int]:
    """The window and the training, validation and test sizes that suit a history of this length."""
    if periods < MIN_PERIODS:
        raise InputError(f"The history has {periods} periods, which is too few. At least {MIN_PERIODS} are needed.")
    if periods < 3 * window:  # a shorter window, of whole weeks if it can be
        window = periods // 3 // _WEEK * _WEEK or periods // 3
    usable = periods - window
    test = test or max(2, min(300, usable // 5))
    validation = validation or max(2, min(150, usable * 3 // 20))
    if usable - validation - test < _MIN_TRAINING:
        raise InputError(
            f"The history has {periods} periods, too few for a window of {window}, {validation} validation and "
            f"{test} test periods with {_MIN_TRAINING} to train on. "
            "Lower data.test_contexts or data.validation_contexts."
        )
    return window, usable - validation - test, validation, test


def time_splits(sales: Sales, window: int, sizes: tuple[int, int, int], calendar: bool) -> list[Split]:
    """Consecutive splits that end with the history. A context's id is its period's number, from 0."""
    contexts, outcomes = windows(sales, window, calendar)
    splits, first = [], len(outcomes) - sum(sizes)
    for size in sizes:
        rows, ids = slice(first, first + size), range(window + first, window + first + size)
        block = _WEEK if size >= 8 * _WEEK else 1
        splits.append(Split(ids, contexts[rows], outcomes[rows], blocks=[period // block for period in ids]))
        first += size
    if sales.interpolated is not None:  # no decision is scored on a period whose sales are mostly unknown
        is_known = sales.interpolated.mean(1) <= 0.5
        splits[1:] = [split.part(np.flatnonzero(is_known[list(split.ids)]).tolist()) for split in splits[1:]]
    return splits


def largest_series(sales: Sales, training: slice, count: int | None, skip: int, min_nonzero: float) -> Sales:
    """The series ranked skip + 1 to skip + count by mean sales, among the steady ones, on training days alone."""
    if count is None and not skip and not min_nonzero:
        return sales
    days = sales.as_known()[training]
    steady = np.flatnonzero(np.count_nonzero(days, axis=0) >= min_nonzero * len(days) - 1e-9)
    if len(steady) < skip + (count or 1):
        raise InputError(
            f"Only {len(steady)} series sold on at least {min_nonzero:.0%} of the training days, and "
            f"{skip + (count or 1)} are needed. Lower data.products or data.min_nonzero."
        )
    ranked = steady[np.argsort(-days.mean(0, dtype=np.float64)[steady], kind="stable")]
    return sales.select(ranked[skip:][:count])
