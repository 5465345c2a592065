"""The adversary families beside each other and W2, at one radius, on validation contexts."""

from argparse import Namespace

import torch

import gdro_dist as gd
from benchmarks.common import show, timed, trained
from gdro_dist.experiments.experiment import Experiment


def compare(name: str, experiment: Experiment, radius: float) -> list[dict]:
    split, problem, rows = experiment.dataset.validation, experiment.job.problem, []
    families = {
        "last layer": gd.LastLayer(),
        "weights": gd.Weights(),
        "latent": gd.LatentShift(),
        "affine": gd.Affine(),
        "residual": gd.Residual(),
    }
    methods = {"nominal": gd.Nominal(), "w2": gd.W2(radius)} | {
        k: gd.GDRO(radius, family=f) for k, f in families.items()
    }
    found = {}
    for label, method in methods.items():
        solution, seconds = timed(lambda: gd.solve(problem, experiment.model, split.contexts, method=method))  # noqa: B023
        costs = problem.loss(solution.decision, split.outcomes[:, None])[:, 0]
        found[label] = solution.worst_case_loss, costs
        base, free = found["nominal"][0], found.get("w2", found["nominal"])
        rows.append(
            {
                "data": name,
                "adversary": label,
                "cost": float(costs.mean()),
                "s.e. against w2": float((costs - free[1]).std()) / len(costs) ** 0.5,
                "of W2's increase": float((solution.worst_case_loss - base).mean() / (free[0] - base).mean()),
                "fresh / radius": float(solution.certificate.fresh_divergence.median()) / radius,
                "ms": 1e3 * seconds / len(split),
            }
        )
    return rows


def main(arguments: Namespace) -> None:
    torch.set_num_threads(1)
    rows = compare("synthetic", trained("synthetic"), 5.0)
    if arguments.m5:
        rows += compare("m5", trained("m5", f"data.path={arguments.m5}"), 100.0)
    show(rows)
