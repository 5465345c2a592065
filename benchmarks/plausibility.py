"""Harm against plausibility, for every adversary: on power prices with --epex, and on pedestrians with --eth-ucy.

Each adversary attacks the nominal decision at several radii. Its worst case is then measured in two ways that none of
them optimises. One is the AUC with which a classifier tells its errors from real ones, on held-out contexts. The other
is the W2 distance from the nominal scenarios, in the covariance of the real errors. No setting is chosen here.
"""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightgbm
import matplotlib
import numpy as np
import ot
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.stats import mannwhitneyu

import gdro_dist as gd
from benchmarks.common import show, trained
from gdro_dist.config.loading import load_config
from gdro_dist.core.figures import NOMINAL, STYLE, WORST
from gdro_dist.experiments.experiment import Experiment

SAMPLES, FOLDS = 64, 4
LADDER = np.array([1 / 16, 1 / 4, 1, 4])
Errors = Callable[[np.ndarray], np.ndarray]  # outcomes [M, D] as errors [M, K] that compare across contexts


@dataclass(frozen=True)
class Case:
    context: torch.Tensor
    nominal: gd.Solution
    errors: Errors
    variance: float  # the unit of a radius in squared outcome units
    shown: Callable[[np.ndarray], np.ndarray] = lambda cloud: cloud


def adversaries(variance: float, transport: float, shaped: float) -> dict[str, Callable[[float], Any]]:
    own: dict[str, Any] = {"samples": SAMPLES}
    return {
        "W2": lambda size: gd.W2(size * transport * variance, **own),
        "W2, covariance": lambda size: gd.W2(size * shaped, scale="covariance", **own),
        "FlowDRO": lambda size: gd.FlowDRO(size * transport * variance, **own),
        "GDRO, weights": lambda size: gd.GDRO(size * transport * variance, family=gd.Weights(), budget=96, **own),
        "GDRO, latent": lambda size: gd.GDRO(size * transport * variance, family=gd.LatentShift(), budget=96, **own),
        "DiffusionDRO": lambda size: gd.DiffusionDRO(size * 0.1, budget=48, pairs=64, **own),
        "KL": lambda size: gd.KL(size * 0.75, **own),
        "ParametricDRO": lambda size: gd.ParametricDRO(size * 0.75, **own),
    }


def auc(real: np.ndarray, fake: list[np.ndarray]) -> float:
    """`fake` has each context's errors. The trees see the errors, their size, and their roughness."""

    def features(errors: np.ndarray) -> np.ndarray:
        sizes = [np.square(np.diff(errors, order, 1)).mean(1) + 1e-12 for order in range(3)]
        return np.column_stack([errors, np.diff(errors, 2, 1), *sizes, sizes[1] / sizes[0], sizes[2] / sizes[1]])

    labels = np.repeat([0, 1], [len(real), sum(map(len, fake))])
    groups = [np.arange(len(real)), np.repeat(np.arange(len(fake)), list(map(len, fake)))]
    rows, folds, scores = features(np.vstack([real, *fake])), np.concatenate(groups) % FOLDS, np.zeros(len(labels))
    settings = {"objective": "binary", "num_leaves": 8, "verbose": -1, "num_threads": 1, "seed": 0, "max_bin": 31}
    for fold in range(FOLDS):
        trees = lightgbm.train(settings, lightgbm.Dataset(rows[folds != fold], labels[folds != fold]), 40)
        scores[folds == fold] = trees.predict(rows[folds == fold])
    return float(mannwhitneyu(scores[labels == 1], scores[labels == 0])[0] / labels.sum() / len(real))


def resampled(found: gd.Solution, count: int) -> np.ndarray:
    places = np.searchsorted(found.weights[0].cumsum(0).numpy(), (np.arange(count) + 0.5) / count).clip(0, SAMPLES - 1)
    return found.scenarios[0, places].double().numpy()


def measured(
    experiment: Experiment, cases: list[Case], real: np.ndarray, radii: tuple[float, float], unit: float
) -> pd.DataFrame:
    """A row per adversary and radius, with harm in `unit`s."""
    whiten = np.linalg.inv(np.linalg.cholesky(np.cov(real.T) + 1e-6 * real.var() * np.eye(real.shape[1]))).T
    rows = []

    def move(case: Case, found: gd.Solution) -> float:
        clouds = (case.errors(each[0].double().numpy()) @ whiten for each in (found.scenarios, found.nominal_scenarios))
        weights = found.weights[0].double().numpy()
        return ot.emd2(weights / weights.sum(), [], ot.dist(*clouds))

    def note(name: str, solutions: list[gd.Solution]) -> None:
        # The harm is that of the scenarios that are judged, also where W2's own figure splits them.
        bound = (experiment.job.problem.bind(case.context[None]) for case in cases)
        harms = [
            own.expected_loss(each.decision, each.scenarios, each.weights) - each.nominal_loss
            for own, each in zip(bound, solutions)
        ]
        fake = [case.errors(resampled(each, 16)) for case, each in zip(cases, solutions)]
        row = {"harm": float(torch.cat(harms).mean()) / unit, "AUC": auc(real, fake)}
        rows.append({"adversary": name, **row, "move": np.sqrt(np.mean(list(map(move, cases, solutions))))})

    note("none", [case.nominal for case in cases])
    for name in adversaries(1, *radii):
        for size in LADDER if name != "DiffusionDRO" or isinstance(experiment.model, gd.DiffusionGenerator) else ():
            arguments = ((experiment.job.problem, experiment.model, case.context[None]) for case in cases)
            methods = (adversaries(case.variance, *radii)[name](size) for case in cases)
            note(
                name,
                [
                    gd.stress_test(*own, decision=case.nominal.decision, method=method, seed=seed)
                    for seed, (own, case, method) in enumerate(zip(arguments, cases, methods))
                ],
            )
    return pd.DataFrame(rows)


def report(name: str, table: pd.DataFrame, harm: float, label: str, folder: Path) -> dict[str, float]:
    """Prints both measures at equal harm, draws the curves, and returns each adversary's radius for that harm."""
    figure, rows, sizes = Figure(figsize=(9, 3.4), layout="constrained"), [], {}
    plots, none = figure.subplots(1, 2), table.iloc[:1]
    for adversary, own in table.iloc[1:].groupby("adversary", sort=False):
        curve = pd.concat([none, own]).sort_values("harm")
        rows.append(
            {"adversary": adversary}
            | {key: np.interp(harm, curve["harm"], curve[key], right=np.nan) for key in ("AUC", "move")}
        )
        sizes[str(adversary)] = float(np.interp(harm, [0, *own["harm"]], [0, *LADDER**0.5]) ** 2)
        for axes, key in zip(plots, ("AUC", "move")):
            axes.plot(curve["harm"], curve[key], marker="o", markersize=3, label=adversary)
    for axes, words in zip(plots, ("AUC against real errors", "move, in the real errors' covariance")):
        axes.set(xlabel=label, ylabel=words, xlim=(0, 2.5 * harm))
        axes.axvline(harm, color="grey", linestyle=":")
    plots[1].set_ylim(0, 2.5 * np.nanmax([row["move"] for row in rows]))
    figure.legend(handles=plots[0].get_legend_handles_labels()[0], loc="outside right center")
    figure.savefig(folder / f"{name}-plausibility.png", dpi=110)
    print(f"{name}: at a harm of {harm:g} ({label}). The model's own AUC is {none['AUC'].item():.3f}.")
    show([row | {"largest harm": table.groupby("adversary")["harm"].max()[row["adversary"]]} for row in rows])
    return sizes


def side_by_side(
    experiment: Experiment,
    case: Case,
    sizes: dict[str, float],
    radii: tuple[float, float],
    draw: Callable[..., None],
    path: Path,
) -> None:
    names = [
        "W2",
        "W2, covariance",
        "GDRO, weights",
        "GDRO, latent",
        "DiffusionDRO" if "DiffusionDRO" in sizes else "FlowDRO",
        "KL",
    ]
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    for axes, name in zip(figure.subplots(2, 3, sharex=True, sharey=True).flat, names):
        method, given = (
            adversaries(case.variance, *radii)[name](sizes[name]),
            (experiment.job.problem, experiment.model),
        )
        found = gd.stress_test(*given, case.context[None], decision=case.nominal.decision, method=method)
        draw(axes, case.shown(resampled(case.nominal, SAMPLES)), case.shown(resampled(found, SAMPLES)))
        axes.set_title(name, loc="left")
    figure.legend(handles=figure.axes[0].get_legend_handles_labels()[0], loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=110)


def nominal(experiment: Experiment, context: torch.Tensor, seed: int) -> gd.Solution:
    return gd.solve(
        experiment.job.problem, experiment.model, context[None], method=gd.Nominal(samples=SAMPLES), seed=seed
    )


def prices(path: str, count: int, folder: Path) -> None:
    experiment, radii = trained("battery", f"data.path={path}"), (0.06, 1.0)
    test, cases = experiment.dataset.test, []
    for seed, context in enumerate(test.contexts[:: len(test) // count][:count]):
        found = nominal(experiment, context, seed)

        def errors(cloud: np.ndarray, known: np.ndarray = context.double().numpy()) -> np.ndarray:  # noqa: B008
            return (cloud - known[:24]) / known[24]

        cases.append(Case(context, found, errors, float(found.scenarios[0].var(0).sum())))
    real = ((test.outcomes - test.contexts[:, :24]) / test.contexts[:, 24:25]).double().numpy()
    profit = -float(np.mean([case.nominal.nominal_loss for case in cases]))
    sizes = report("prices", measured(experiment, cases, real, radii, profit), 0.25, "share of the profit lost", folder)

    def draw(axes: Any, before: np.ndarray, after: np.ndarray) -> None:
        axes.plot(after[::8].T, color=WORST, alpha=0.25, linewidth=0.8)
        axes.plot(before.mean(0), color=NOMINAL, linewidth=2, label="the model's mean")
        axes.plot(after.mean(0), color=WORST, linewidth=2, label="the worst case's mean, and eight of its days")
        axes.set(xlabel="hour", ylabel="EUR/MWh")
        axes.label_outer()

    side_by_side(experiment, cases[0], sizes, radii, draw, folder / "prices-worst.png")


def pedestrians(arguments: Namespace, count: int, folder: Path) -> None:
    settings = [f"data.path={arguments.eth_ucy}", f"generator.checkpoint={arguments.sgan}/zara1_12_model.pt"]
    experiment, radii = Experiment.load(load_config("navigation", [*settings, "risk.anchors=[0,1]"])), (0.05, 0.5)
    test, cases, real = experiment.dataset.test, list[Case](), []
    for row in range(0, len(test), 4):  # a scene has four tasks
        found, context = nominal(experiment, test.contexts[row], len(cases)), test.contexts[row]
        mean = found.scenarios[0].mean(0).view(2, -1, 12).double().numpy()
        real.append((test.outcomes[row].view(2, -1, 12).numpy() - mean).transpose(1, 0, 2).reshape(-1, 24))
        path = (context[:2] + found.decision[0].cumsum(0)).T.numpy()
        who = int(np.square(mean - path[:, None]).sum(0).min(1).argmin())  # the one whom the robot passes closest

        def own(cloud: np.ndarray, who: int = who) -> np.ndarray:
            return cloud.reshape(len(cloud), 2, -1, 12)[:, :, who].reshape(-1, 24)

        case = Case(context, found, lambda cloud, own=own, mean=mean: own(cloud) - own(mean[None]), 1.0, own)  # type: ignore[misc]
        cases += [case] * (len(cases) < count)
    loss = float(np.mean([case.nominal.nominal_loss for case in cases]))
    sizes = report(
        "paths", measured(experiment, cases, np.vstack(real), radii, loss), 0.25, "rise of the loss, as a share", folder
    )

    def draw(axes: Any, before: np.ndarray, after: np.ndarray) -> None:
        for cloud, colour, label in ((before, NOMINAL, "the model's paths"), (after, WORST, "the worst case's")):
            axes.plot(cloud[::2, :12].T, cloud[::2, 12:].T, color=colour, alpha=0.4, linewidth=0.8)[0].set_label(label)
        axes.set(xlabel="x, m", ylabel="y, m")
        axes.label_outer()

    side_by_side(experiment, cases[0], sizes, radii, draw, folder / "paths-worst.png")


def main(arguments: Namespace) -> None:
    if not (arguments.epex or (arguments.eth_ucy and arguments.sgan)):
        sys.exit("This benchmark needs --epex FILE, or --eth-ucy DIR and --sgan DIR, or both.")
    warnings.simplefilter("ignore", gd.Notice)
    torch.set_num_threads(1)
    (folder := Path(arguments.out or ".")).mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context(STYLE):
        if arguments.epex:
            prices(arguments.epex, arguments.count or 24, folder)
        if arguments.eth_ucy:
            pedestrians(arguments, arguments.count or 24, folder)
