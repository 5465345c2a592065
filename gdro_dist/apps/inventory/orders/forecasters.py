"""The two networks behind `gdro order`, each bound to a history, as one kind of thing.

The window model serves one period from sales alone. The path model also serves lead times, sold-out periods and
features. An origin t is the moment at which periods 0 to t − 1 are known.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gdro_dist.apps.inventory.models.demand import DemandModel, knot_scores, usual_levels
from gdro_dist.apps.inventory.models.path_inputs import PathHistory, PathInputs
from gdro_dist.apps.inventory.models.paths import TRAINING, PathModel
from gdro_dist.apps.inventory.orders.planners import LOOKBACK, smoothed_knots
from gdro_dist.apps.inventory.sales.calendars import weekday
from gdro_dist.apps.inventory.sales.history import Sales
from gdro_dist.apps.inventory.windows import fitted_sizes, windows
from gdro_dist.core.errors import InputError, notice
from gdro_dist.core.files import write_atomically
from gdro_dist.core.progress import progress
from gdro_dist.generators.seeds import global_seed
from gdro_dist.generators.training import MAX_CHECKPOINT_BYTES, load_weights, read_checkpoint, to_checkpoint
from gdro_dist.kinds import registry
from gdro_dist.kinds.recipe import Recipe
from gdro_dist.tables.text import checked_file

_WINDOW, _HELD_OUT = 28, 56
_ENOUGH_EXAMPLES = 2000  # with fewer to train on, a network overfits, so a smoothed level is blended in


class Forecaster(ABC):
    network: Any

    def __init__(self, history: Sales, horizon: int, description: dict[str, Any]) -> None:
        self.history, self.horizon, self.description = history, horizon, description

    @abstractmethod
    def learned_knots(self, origin: int) -> Tensor: ...

    def knots(self, origin: int) -> Tensor:
        """Quantile knots [H, S, K] of the periods from `origin` on."""
        learned, share = self.learned_knots(origin), self.description.get("smoothing", 0.0)
        if not share:
            return learned
        rows = slice(max(origin - LOOKBACK, 0), origin)
        sales, known = self.history.as_known()[rows].astype(float), 1.0 - self.history.unlaunched()[rows]
        known = known if self.history.sold_out is None else known * ~self.history.sold_out[rows]
        plain = smoothed_knots(sales, known, _week(self.history), self.horizon, knot_scores(learned).numpy())
        return learned.lerp(torch.from_numpy(plain).to(learned), share)

    def save(self, path: Path) -> None:
        try:
            write_atomically(path, to_checkpoint(self.network, self.description))
        except OSError as error:
            notice(f"The model could not be saved to {path}: {error.strerror}.")


def _week(history: Sales) -> int:
    return len(history.periods.weekdays) if history.periods.step == 1 else 1


def _backfilled(history: Sales) -> Sales:
    """With each late product's first week repeated back in time, so that a window does not read its absence as 0."""
    if history.launches is None:
        return history
    values, periods = history.as_known().copy(), np.arange(len(history.values))
    for column in np.flatnonzero(history.launches):
        launch = history.launches[column]
        cycle = min(max(_week(history), 4), len(values) - launch)
        values[:launch, column] = values[launch + (periods[:launch] - launch) % cycle, column]
    return replace(history, values=values, interpolated=None)


class WindowForecaster(Forecaster):
    @classmethod
    def trained(cls, history: Sales, window: int, held_out: int, seed: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
        contexts, outcomes = windows(_backfilled(history), window, calendar=True)
        if history.launches is not None:
            outcomes = outcomes.masked_fill(torch.from_numpy(history.unlaunched()[window:]), torch.nan)
        parts = slice(len(outcomes) - 2 * held_out), slice(len(outcomes) - held_out, len(outcomes))
        train, latest = ((contexts[part], outcomes[part]) for part in parts)
        recipe = Recipe(registry.find("generator", "demand")(), seed, train, latest, history.products)
        week = recipe.settings.untrained(train).encoder.week  # type: ignore[union-attr]
        newer: dict[str, Any] = {} if week == 7 else {"week": week, "format_version": 2}
        return read_checkpoint(recipe.fit(**newer), "the new model")

    def load(self, tensors: dict[str, Tensor], source: str) -> None:
        series, window = len(self.description["columns"]), self.description["window"]
        self.network = DemandModel(series, window, self.description["settings"]["hidden"])
        self.network.encoder.week = self.description.get("week", 7)
        load_weights(self.network, tensors, source)

    @functools.cached_property
    def _contexts(self) -> Tensor:
        return windows(_backfilled(self.history), self.description["window"], calendar=True)[0]

    @torch.no_grad()
    def learned_knots(self, origin: int) -> Tensor:
        return self.network.encoder(self._contexts[origin - self.description["window"]][None])


def path_inputs(history: Sales, description: dict[str, Any]) -> PathInputs:
    total = len(history.values) + description["horizon"]
    dates, launched = history.periods.periods(history.dates[0], total), ~history.unlaunched()
    index = pd.DatetimeIndex(dates)
    calendar = np.stack([weekday(dates), (index.day - 1) / 31, (index.day_of_year - 1) / 366], 1)
    features = []
    for name, (is_price, unit) in description["features"].items():
        values = history.features[name]
        values = np.log(values.clip(1e-6)) if is_price else values
        padded = np.pad(values / unit, ((0, max(total - len(values), 0)), (0, 0)), "edge")
        features.append(torch.from_numpy(padded).float())
    known = launched if history.sold_out is None else launched & ~history.sold_out
    groups = pd.factorize(np.array([name.rpartition("/")[0] or name for name in history.products], dtype=object))[0]
    path_history = PathHistory(
        sales=torch.from_numpy(history.as_known()),
        known=torch.from_numpy(known),
        launched=torch.from_numpy(launched),
        calendar=torch.from_numpy(calendar).float(),
        features=features,
        groups=torch.from_numpy(groups),
        week=_week(history),
        year=history.periods.periods_a_year,
    )
    return PathInputs(path_history, description["window"], description["horizon"])


class PathForecaster(Forecaster):
    @classmethod
    def trained(
        cls, history: Sales, window: int, held_out: int, seed: int, horizon: int
    ) -> tuple[dict[str, Tensor], dict[str, Any]]:
        end, features = len(history.values) - 2 * held_out, {}
        for name, values in history.features.items():
            is_price = bool((values > 0).all()) and len(np.unique(values)) > 1  # which acts by its ratio
            moves = np.log(values[:end]) if is_price else values[:end]
            moves = np.abs(moves - np.median(moves, 0))
            if moves.any():
                features[name] = is_price, float(np.quantile(moves[moves > 0], 0.9))
        description = {"format_version": 2, "columns": history.products, "window": window, "horizon": horizon}
        description |= {"features": features, "sees_sold_out": history.sold_out is not None}
        inputs = path_inputs(history, description)
        with global_seed(seed), progress("Training", TRAINING.epochs, "epochs") as tick:
            network = _path_network(inputs, description)
            network.fit(inputs, end, end + held_out, tick)
        return network.state_dict(), description

    @functools.cached_property
    def inputs(self) -> PathInputs:
        return path_inputs(self.history, self.description)

    def load(self, tensors: dict[str, Tensor], source: str) -> None:
        if missing := sorted(self.description["features"].keys() - self.history.features.keys()):
            raise InputError(f"{source} was trained with the feature '{missing[0]}'. Give it, or name a new file.")
        if self.description["sees_sold_out"] and self.history.sold_out is None:
            raise InputError(f"{source} was trained with --in-stock. Give that table, or name a new file.")
        self.network = _path_network(self.inputs, self.description)
        load_weights(self.network, tensors, source)

    def learned_knots(self, origin: int) -> Tensor:
        series = torch.arange(len(self.history.products))
        return self.network.knots(self.inputs, torch.full_like(series, origin), series).transpose(0, 1)[: self.horizon]


def _path_network(inputs: PathInputs, description: dict[str, Any]) -> PathModel:
    size = inputs(torch.tensor([1]), torch.tensor([0]), torch.ones(1))[0].shape[2]
    return PathModel(len(description["columns"]), size, description["horizon"], len(description["features"]))


def needs_paths(history: Sales, horizon: int) -> bool:
    return horizon > 1 or bool(history.features) or history.sold_out is not None


def train(history: Sales, horizon: int, seed: int) -> Forecaster:
    """Both networks learn from all but two held-out spans. The later one stops the training, and the earlier is a
    check.
    """
    periods = len(history.values)
    held_out = max(2, min(_HELD_OUT, periods // 8))
    if needs_paths(history, horizon):
        longest = {0: 12, 1: 8 * _week(history)}.get(history.periods.step, 26)
        window = fitted_sizes(periods, longest, held_out, held_out)[0]
        tensors, description = PathForecaster.trained(history, window, held_out, seed, horizon)
    else:
        window = fitted_sizes(periods, _WINDOW, held_out, held_out)[0]
        with progress("Training", 1, "models"):
            tensors, description = WindowForecaster.trained(history, window, held_out, seed)
    facts = {"window": window, "frequency": history.frequency, "held_out": held_out}
    lacking = 1 - (periods - window - 2 * held_out) * len(history.products) / _ENOUGH_EXAMPLES
    if lacking > 0 and not history.features:
        facts |= {"smoothing": lacking, "format_version": 2}
    facts |= {"trained_until": str(history.dates[-2])}
    return _bound(tensors, description | facts, "the new model", history, horizon)


def saved_answers(path: Path | None) -> dict[str, str]:
    """The options of reading, each as JSON, that a saved model was trained with."""
    if path is None or not path.exists():
        return {}
    return read_checkpoint(checked_file(path, MAX_CHECKPOINT_BYTES).read_bytes(), str(path))[1].get("answers", {})


def load(path: Path, history: Sales, horizon: int, required: set[str]) -> Forecaster:
    """`required` are the features that the user named. Any others were merely found among the sales."""
    tensors, description = read_checkpoint(checked_file(path, MAX_CHECKPOINT_BYTES).read_bytes(), str(path))
    # A model leaves out a feature that never varied, so only one with none at all is known not to have been given it.
    if history.features and "features" not in description:
        if required:
            raise InputError(f"{path} was trained without features, and cannot use '{min(required)}'. Name a new file.")
        notice(f"{path} was trained on sales alone, so it uses none of this file's features. A new model would.")
    return _bound(tensors, description, str(path), history, horizon)


def _bound(
    tensors: dict[str, Tensor], description: dict[str, Any], source: str, history: Sales, horizon: int
) -> Forecaster:
    if description.get("frequency") != history.frequency:
        raise InputError(f"{source} is not a `gdro order` model for {history.frequency} sales. Name a new file.")
    has_paths = "horizon" in description
    if horizon > description.get("horizon", 1):
        longest = description.get("horizon", 1) - 1
        raise InputError(f"{source} was trained for lead times up to {longest}. Name a new file to train a model into.")
    if not has_paths and history.sold_out is not None:
        raise InputError(f"{source} was trained without --in-stock, and cannot use it. Name a new file.")
    if np.datetime64(description["trained_until"]) > history.dates[-2]:
        raise InputError(
            f"{source} has learnt from sales up to {description['trained_until']}, and this order may only know those "
            f"up to {history.dates[-2]}. Leave out --model, or name a new file to train a model into."
        )
    if not has_paths and "week" not in description and _week(history) not in (1, 7):
        history = history.on_every_day()  # as 0.1.0 read such a file
    if len(history.values) < description["window"]:
        raise InputError(
            f"{source} needs the last {description['window']} periods, and the file has {len(history.values)}."
        )
    model = (PathForecaster if has_paths else WindowForecaster)(history, horizon, description)
    model.load(tensors, source)
    if description["columns"] != history.products:
        rows = torch.from_numpy(pd.Index(description["columns"]).get_indexer(history.products))
        if (rows < 0).all():
            raise InputError(f"{source} knows none of these products. Name a new file to train a model into.")
        notice(f"{source} was trained on another list of products; {int((rows < 0).sum())} here are new to it.")
        model.network.take_series(rows, usual_levels(torch.from_numpy(history.values)))
        description.pop("calibration", None)
    return model
