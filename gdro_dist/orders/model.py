"""The model behind `gdro order`, and its radius.

The history is cut by time into training periods, check periods and, latest, calibration periods.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gdro_dist.calibration.choice import Candidate, Landscape
from gdro_dist.calibration.criterion import Criterion
from gdro_dist.calibration.path import error_and_variance, path_of
from gdro_dist.data.history import Sales
from gdro_dist.data.splits import Chunk, Split
from gdro_dist.data.windows import fitted_sizes, time_splits, windows
from gdro_dist.errors import InputError, notice
from gdro_dist.estimates import block_interval
from gdro_dist.files import write_atomically
from gdro_dist.generators.demand import DemandModel, usual_levels
from gdro_dist.generators.draws import Draws
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.sampler import draw
from gdro_dist.generators.training import MAX_CHECKPOINT_BYTES, load_weights, read_checkpoint, to_checkpoint
from gdro_dist.kinds import registry
from gdro_dist.kinds.recipe import Recipe
from gdro_dist.orders.rule import OrderRule, order_method
from gdro_dist.tables.text import checked_file

_WINDOW, _HELD_OUT, _PATH_POINTS = 28, 56, 4
_HELD_OUT_SAMPLES, _ORDER_SAMPLES = 256, 1024


@dataclass(frozen=True)
class Backtest:
    """Mean costs per period, on periods that chose neither the model nor the radius."""

    periods: int
    cost: float
    nominal_cost: float
    interval: tuple[float, float]  # 95%, for cost − nominal_cost


@dataclass
class OrderModel:
    network: DemandModel
    history: Sales
    description: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def train(cls, history: Sales, seed: int) -> "OrderModel":
        held_out = max(2, min(_HELD_OUT, len(history.values) // 8))
        window, *sizes = fitted_sizes(len(history.values), _WINDOW, held_out, held_out)
        train, _, latest = time_splits(history, window, (sizes[0], held_out, held_out), calendar=True)
        pairs = [(split.contexts, split.outcomes) for split in (train, latest)]
        checkpoint = Recipe(registry.find("generator", "demand")(), seed, pairs[0], pairs[1], history.products).fit(
            window=window, frequency=history.frequency, held_out=held_out, trained_until=str(history.dates[-2])
        )
        return cls._read(checkpoint, "the new model", history)

    @classmethod
    def load(cls, path: Path, history: Sales) -> "OrderModel":
        return cls._read(checked_file(path, MAX_CHECKPOINT_BYTES).read_bytes(), str(path), history)

    @classmethod
    def _read(cls, checkpoint: bytes, source: str, history: Sales) -> "OrderModel":
        tensors, description = read_checkpoint(checkpoint, source)
        if description.get("frequency") != history.frequency:
            raise InputError(f"{source} is not a `gdro order` model for {history.frequency} sales. Name a new file.")
        if len(history.values) < description["window"]:
            raise InputError(
                f"{source} needs the last {description['window']} periods, and the file has {len(history.values)}."
            )
        trained = description["columns"]
        network = DemandModel(len(trained), description["window"], description["settings"]["hidden"])
        load_weights(network, tensors, source)
        if trained != history.products:
            position = {name: index for index, name in enumerate(trained)}
            known = [position.get(name) for name in history.products]
            if known.count(None) == len(known):
                raise InputError(f"{source} knows none of these products. Name a new file to train a model into.")
            notice(f"{source} was trained on another list of products; {known.count(None)} here are new to it.")
            network = network.for_series(known, usual_levels(torch.from_numpy(history.values)))
            description.pop("calibration", None)
        if np.datetime64(description["trained_until"]) > history.dates[-2]:
            notice(f"{source} has seen sales up to {description['trained_until']}, later than this file's last date.")
        return cls(network, history, description)

    def save(self, path: Path) -> None:
        try:
            write_atomically(path, to_checkpoint(self.network, self.description))
        except OSError as error:
            notice(f"The model could not be saved to {path}: {error.strerror}.")

    def _generator(self) -> TorchGenerator:
        decoder = self.network.decoder
        return TorchGenerator(decoder, sum(decoder.loadings.shape), encoder=self.network.encoder)

    def next_draws(self, rule: OrderRule) -> Draws:
        context = windows(self.history, self.description["window"], calendar=True)[0][-1:]
        day = int(self.history.dates[-1].astype(int)) % 2**31  # so that how far back the file goes changes nothing
        return draw(self._generator(), context, [day], rule.seed, _ORDER_SAMPLES, "sobol")

    def _draws(self, split: Split, rule: OrderRule) -> Iterator[tuple[Chunk, Draws]]:
        generator = self._generator()
        for chunk in map(split.chunk, split.plan(16)):
            yield chunk, draw(generator, chunk.contexts, chunk.ids, rule.seed, _HELD_OUT_SAMPLES, "sobol")

    def _costs(self, split: Split, rule: OrderRule, radii: list[float]) -> np.ndarray:
        """Realized costs [periods, radii]."""
        rows = []
        for chunk, draws in self._draws(split, rule):
            assert chunk.outcomes is not None
            rows.append(torch.cat([rule.problem.loss(w, chunk.outcomes[:, None]) for w in rule.path(draws, radii)], 1))
        return torch.cat(rows).double().numpy()

    def calibrated(self, rule: OrderRule) -> tuple[float, Backtest]:
        """The radius and its backtest: the saved ones, unless the costs, method or products have changed."""
        saved = self.description.get("calibration")
        if saved is None or saved["key"] != rule.key():
            saved = self.description["calibration"] = self._calibrate(rule)
        periods, cost, nominal_cost, low, high = saved["backtest"]
        return saved["radius"], Backtest(periods, cost, nominal_cost, (low, high))

    def _calibrate(self, rule: OrderRule) -> dict[str, Any]:
        window, held_out = self.description["window"], self.description["held_out"]
        if len(self.history.values) < window + 2 * held_out:
            raise InputError(
                f"The costs or products changed, and calibrating again needs {window + 2 * held_out} periods. "
                "Give a longer history, or --radius."
            )
        _, check, latest = time_splits(self.history, window, (0, held_out, held_out), calendar=True)
        scale = error_and_variance((draws, chunk.outcomes) for chunk, draws in self._draws(latest, rule))
        method = order_method(rule.method, 0.0)
        # The model is fitted to this very loss, so the top of the usual range is never the best.
        radii = path_of(method, rule.problem, scale, _PATH_POINTS + 2)[: _PATH_POINTS + 2]
        costs = self._costs(latest, rule, radii)
        landscape = Landscape(np.array(radii), costs, np.zeros(held_out), np.array(latest.blocks), Criterion())
        radius = landscape.choose([(Candidate(each), costs[:, column]) for column, each in enumerate(radii)]).radius
        assert isinstance(radius, float)
        nominal, robust = self._costs(check, rule, [0.0, radius]).T
        interval = list(block_interval(robust - nominal, np.array(check.blocks)))
        return {"key": rule.key(), "radius": radius, "backtest": [held_out, robust.mean(), nominal.mean(), *interval]}
