"""What every method returns."""

import json
import os
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import safetensors.torch
import torch
from torch import Tensor

from gdro_dist.errors import InputError
from gdro_dist.files import write_atomically
from gdro_dist.labels import Labels
from gdro_dist.status import Status
from gdro_dist.tensors import join_rows, take_rows

if TYPE_CHECKING:
    import pandas as pd

SOLUTION_FORMAT = 3


@dataclass(frozen=True)
class Certificate:
    """Checks on a solution, each [B], and NaN where the method or problem has none.

    >>> checks = gd.solve(problem, scenarios, method=gd.W2(1.0)).certificate
    >>> bool(0 <= checks.gap < 0.02 * checks.upper_bound)
    True
    """

    divergence_lower: Tensor  # a lower bound on the true divergence of `scenarios`
    divergence_upper: Tensor  # an upper bound on it, which is within the radius
    fresh_divergence: Tensor  # of the same adversary, on draws that it was not fitted to
    fresh_loss: Tensor  # the mean loss on those draws
    lipschitz_bound: Tensor  # nominal_loss + L √(radius + ε log M)
    lower_bound: Tensor  # proved: no decision has a lower worst case
    upper_bound: Tensor  # no adversary in the ball does worse against `decision`

    @property
    def gap(self) -> Tensor:
        """The most by which `decision` can be worse than the best one."""
        return self.upper_bound - self.lower_bound


@dataclass(frozen=True)
class Solution:
    """One row per context. Losses are expectations at `decision`.

    >>> found = gd.solve(problem, torch.full((2, 4, 1), 20.0), method=gd.Nominal())
    >>> found.to_frame().iloc[0, :2].to_dict()
    {'decision_0': 20.0, 'status': 'converged'}
    """

    decision: Tensor  # [B, ...]
    nominal_scenarios: Tensor  # [B, M, D], the model's own samples
    scenarios: Tensor  # [B, M, D], the worst case found
    weights: Tensor  # [B, M], of `scenarios`; the nominal ones unless the method reweights
    worst_case_loss: Tensor  # [B], a mean, which holds only if the truth lies in the ball
    nominal_loss: Tensor  # [B], the mean loss if the model is right
    divergence: Tensor  # [B], in the units of the method's radius
    status: tuple[Status, ...]  # how each solve ended
    steps: Tensor  # [B], the ascent steps used
    certificate: Certificate  # the bounds and checks
    loss_spread: Tensor | None = None  # [B], the loss's standard deviation over the nominal scenarios
    slack: Tensor | None = None  # [B, J], minus each chance constraint's worst CVaR; below 0 it is broken
    constraint_scenarios: Tensor | None = None  # [B, J, M, D], each constraint's own worst case
    constraint_weights: Tensor | None = None  # [B, J, M], the probabilities of those
    labels: Labels | None = None  # the names of the contexts and columns, if the inputs had any
    parameters: Tensor | None = None  # [B, P], of an adversary that applies to new samples

    def to_frame(self) -> "pd.DataFrame":
        """A row per context: the decision's entries, the status, the losses and the certificate.

        Where the inputs had names, the rows have the contexts', and each entry also stands under its own.
        """
        import pandas as pd

        decisions = self.decision.reshape(len(self.status), -1).cpu().numpy()
        columns: dict[str, Any] = {f"decision_{index}": values for index, values in enumerate(decisions.T)}
        labels = self.labels or Labels()
        if labels.columns and len(labels.columns) == decisions.shape[1]:
            named = {f"decision_{name}": values for name, values in zip(labels.columns, decisions.T)}
            columns = named if named.keys() & columns.keys() else columns | named
        columns["status"] = [str(status) for status in self.status]
        numbers = {name: getattr(self, name) for name in ("worst_case_loss", "nominal_loss", "divergence", "steps")}
        columns |= {name: values.cpu().numpy() for name, values in (numbers | vars(self.certificate)).items()}
        columns |= (
            {} if self.slack is None else {f"slack_{j}": each for j, each in enumerate(self.slack.cpu().numpy().T)}
        )
        return pd.DataFrame(
            columns, pd.Index(labels.contexts, tupleize_cols=False) if labels.contexts else None
        ).rename_axis("context")

    def save(self, path: str | os.PathLike) -> None:
        """Write it as one safetensors file, which `Solution.load` reads."""
        parts = {
            name: value for name, value in (vars(self) | vars(self.certificate)).items() if isinstance(value, Tensor)
        }
        tensors = {name: value.detach().cpu().contiguous().clone() for name, value in parts.items()}
        labels = self.labels and {name: own and list(map(str, own)) for name, own in vars(self.labels).items()}
        header = json.dumps({"format_version": SOLUTION_FORMAT, "status": self.status, "labels": labels})
        try:
            write_atomically(Path(path).expanduser(), safetensors.torch.save(tensors, {"gdro_dist_solution": header}))
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Choose another file.") from None

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Solution":
        """What `save` wrote. Nothing in the file is executed."""
        try:
            with safetensors.safe_open(Path(path).expanduser(), "pt") as file:
                header = json.loads(file.metadata()["gdro_dist_solution"])
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            if header["format_version"] <= SOLUTION_FORMAT:
                certificate = Certificate(**{each.name: tensors.pop(each.name) for each in fields(Certificate)})
                status, labels = (
                    tuple(map(Status, header["status"])),
                    header.get("labels") and Labels(**header["labels"]),
                )
                return cls(**tensors, status=status, certificate=certificate, labels=labels)
        except (OSError, safetensors.SafetensorError, KeyError, TypeError, ValueError):
            raise InputError(f"{path} is missing, damaged or not a saved Solution. Check the path.") from None
        raise InputError(f"{path} was written by a later release of gdro-dist. Upgrade to read it.")


def reorder(solution: Solution, order: Tensor) -> Solution:
    return replace(
        take_rows(solution, order),
        status=tuple(solution.status[row] for row in order.tolist()),
        certificate=take_rows(solution.certificate, order),
    )


def merge(mask: Tensor, where_true: Solution, where_false: Solution) -> Solution:
    """The solutions of batch.take(mask) and batch.take(~mask), back in the batch's order."""
    where_true = replace(where_true, parameters=None)  # the others have no adversary
    return reorder(join_rows([where_true, where_false]), torch.cat([mask.nonzero(), (~mask).nonzero()])[:, 0].argsort())
