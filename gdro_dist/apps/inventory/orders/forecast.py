"""A forecaster's scenarios at its latest origins, corrected by tracking."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gdro_dist.api.pipeline import tracked
from gdro_dist.apps.inventory.models.demand import read_quantiles
from gdro_dist.apps.inventory.newsvendor import Newsvendor
from gdro_dist.apps.inventory.orders.forecasters import Forecaster
from gdro_dist.calibration.tracking import Tracker, standardised
from gdro_dist.core.progress import progress
from gdro_dist.generators.draws import Draws, from_scenarios
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.sampler import draw

_TRACKED_POINTS = 64


class TrackedForecast:
    """It covers the last two held-out spans of the history, and the period to come.

    Only the `sample` of series is kept at past origins, so that memory does not grow with the file.
    """

    def __init__(self, model: Forecaster, sample: Tensor, track: bool, seed: int) -> None:
        self.model, self.sample, self.seed, self.track = model, sample, seed, track
        self.now, description = len(model.history.values), model.description
        self.first = max(description["window"], self.now - 2 * description["held_out"])
        self._past: dict[int, tuple[Tensor, Tensor, Tensor]] = {}  # knots, states and demand, each [H, S, ...]
        self._latest: tuple[Tensor, Tensor] | None = None

    def _demand(self, origin: int, cloud: Tensor) -> Tensor:
        """What was wanted [H, S] from `origin` on: NaN if unknown, and the model's mean beyond sales that sold out."""
        history, rows = self.model.history, slice(origin, origin + self.model.horizon)
        sales = torch.from_numpy(history.recorded(rows))
        if history.sold_out is not None:
            beyond = torch.where(cloud[:, : len(sales)] >= sales, cloud[:, : len(sales)], torch.nan).nanmean(0)
            sales = torch.where(torch.from_numpy(history.sold_out[rows]), torch.fmax(beyond, sales), sales)
        return torch.nn.functional.pad(sales, (0, 0, 0, self.model.horizon - len(sales)), value=torch.nan)

    def _catch_up(self, first: int) -> None:
        tracker, unknown = Tracker(), list[tuple[Tensor, ...]]()
        scores = torch.special.ndtri((torch.arange(_TRACKED_POINTS) + 0.5) / _TRACKED_POINTS)[:, None]
        with progress("Catching up", self.now + 1 - first, "periods") as tick:
            for origin in range(first, self.now + 1):
                knots = self.model.knots(origin)
                cloud = read_quantiles(knots.flatten(0, 1).T, scores.expand(-1, knots[..., 0].numel()))
                demand = self._demand(origin, cloud.view(-1, *knots.shape[:2]))
                states = torch.tensor([0.0, 1.0]).expand(*knots.shape[:2], 2)
                if self.track:
                    state, candidates = tracker.forecast(demand.numel())
                    quantiles, errors = standardised(from_scenarios(cloud[None], [0], 0), demand.view(1, -1))
                    states, unknown = state.T.reshape_as(states), [*unknown, (quantiles[0], errors[0], candidates)]
                    if len(unknown) == self.model.horizon:
                        tracker.learn(*unknown.pop(0))
                if (sold_out := self.model.history.sold_out) is not None:
                    # A rule is judged on what was recorded: the model's guess at lost sales would favour the model.
                    out = torch.from_numpy(sold_out[origin : origin + len(demand)])
                    demand[: len(out)][out] = torch.tensor(self.model.history.values[origin : origin + len(out)])[out]
                self._past[origin] = knots[:, self.sample], states[:, self.sample], demand[:, self.sample]
                self._latest = knots, states
                tick()

    def _draws(self, knots: Tensor, states: Tensor, series: Tensor, ids: Sequence[int], samples: int) -> Draws:
        generator = TorchGenerator(*self.model.network.decoder_of(series, self.model.horizon))
        generator.is_noisy = False
        draws = draw(generator, knots.flatten(1, 2), ids, self.seed, samples, "sobol")
        return tracked(draws, states.flatten(1, 2).mT, Newsvendor(1, 1)) if self.track else draws

    def past(self, origins: Sequence[int], samples: int) -> tuple[Draws, Tensor]:
        """The sample's draws at these origins, and its demand [B, H·S]."""
        if self.first not in self._past:
            self._catch_up(self.first)
        knots, states, demand = (torch.stack(part) for part in zip(*(self._past[origin] for origin in origins)))
        return self._draws(knots, states, self.sample, origins, samples), demand.flatten(1)

    def coming(self, series: Tensor, samples: int) -> Draws:
        if self._latest is None:
            self._catch_up(self.first if self.track else self.now)
        assert self._latest is not None
        # The date is the context's id, so that how far back the file goes changes nothing.
        day = (int(self.model.history.dates[-1].astype(int)) + 100_000 * int(series[0])) % 2**31
        return self._draws(*(part[None, :, series] for part in self._latest), series, [day], samples)  # type: ignore[call-arg, arg-type]
