"""What every method returns."""

import functools
import json
import os
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.worst_generator import WorstGenerator
from gdro_dist.core.errors import InputError, require_count
from gdro_dist.core.files import load_file, opened_tensor_file, save_file, tensor_file
from gdro_dist.core.printing import Summarised
from gdro_dist.core.status import Status
from gdro_dist.core.tensors import PerContext, join_rows, take_rows
from gdro_dist.generators.adapters import as_model
from gdro_dist.generators.contexts import as_rows
from gdro_dist.tables.labels import Labels, as_pandas, positions

if TYPE_CHECKING:
    import pandas as pd

SOLUTION_FORMAT = 5
_HEADER = "gdro_dist_solution"
_DAMAGED = "is damaged, or not a saved Solution. Check the path."


@dataclass(frozen=True)
class Certificate(PerContext):
    """Checks on a solution, each [B], and NaN where none was computed.

    The bounds are proved on the solution's own scenarios. Those on the loss are widened to hold its audited value.

    divergence_lower: a lower bound on the true divergence of `scenarios`.
    divergence_upper: an upper bound on it, which is within the radius.
    fresh_divergence: of the same adversary, on draws that it was not fitted to.
    fresh_loss: the mean loss on those draws.
    lipschitz_bound: nominal_loss + L √(radius + ε log M).
    lower_bound: proved: no decision has a lower worst case.
    upper_bound: no adversary in the ball does worse against `decision`.

    >>> checks = gd.solve(problem, scenarios, method=gd.W2(1.0)).certificate
    >>> bool(0 <= checks.gap < 0.02 * checks.upper_bound)
    True
    """

    divergence_lower: Tensor
    divergence_upper: Tensor
    fresh_divergence: Tensor
    fresh_loss: Tensor
    lipschitz_bound: Tensor
    lower_bound: Tensor
    upper_bound: Tensor

    @property
    def gap(self) -> Tensor:
        """The most by which `decision` can be worse than the best one."""
        return self.upper_bound - self.lower_bound


@dataclass(frozen=True)
class Audit(PerContext):
    """What goes with the figures that were measured on new draws. `Solution.audit` shows it."""

    claimed: Tensor  # [B, 3], each of the CLAIMS as the solve found it on its own scenarios
    errors: Tensor  # [B, 3], the standard errors; NaN for a claim that was not measured again
    draws: Tensor  # [B]
    CLAIMS: ClassVar[tuple[str, ...]] = ("nominal_loss", "worst_case_loss", "divergence")


@dataclass(frozen=True, repr=False)
class Solution(Summarised):
    """One row per context. Losses are expectations at `decision`, on draws that the solve never saw if there are any.

    decision: [B, ...].
    nominal_scenarios: [B, M, D], the model's own samples.
    scenarios: [B, M, D], the worst case found.
    weights: [B, M], of `scenarios`; the nominal ones unless the method reweights.
    worst_case_loss: [B], a mean, which holds only if the truth lies in the ball.
    nominal_loss: [B], the mean loss if the model is right.
    divergence: [B], in the units of the method's radius.
    status: how each solve ended.
    steps: [B], the ascent steps used.
    certificate: the bounds and checks.
    loss_spread: [B], the loss's standard deviation over the nominal scenarios.
    slack: [B, J], minus each chance constraint's worst CVaR; below 0 it is broken.
    constraint_scenarios: [B, J, M, D], each constraint's own worst case.
    constraint_weights: [B, J, M], the probabilities of those.
    labels: the names of the contexts and columns, if the inputs had any.
    parameters: [B, P], of the worst generator; zeros where a context has none.
    worst_generators: what `sample` runs.
    history: each round, after solve(..., history=True).
    radius: [B], each context's own.
    ceiling: [B], from a Policy: a cost that the realized one stays under at the policy's level.
    audited: what `audit` shows; None if there were no new draws.
    constraint_generators: what `sample` runs for each chance constraint.
    violation: [B, J], the share of new draws of the model that break each chance constraint.
    allowance: [B, J], the share that may.
    violation_draws: [B], how many draws those shares were counted on.

    >>> found = gd.solve(problem, torch.full((2, 4, 1), 20.0), method=gd.Nominal())
    >>> found.to_frame().iloc[0, :2].to_dict()
    {'decision_0': 20.0, 'status': 'converged'}
    """

    decision: Tensor
    nominal_scenarios: Tensor
    scenarios: Tensor
    weights: Tensor
    worst_case_loss: Tensor
    nominal_loss: Tensor
    divergence: Tensor
    status: tuple[Status, ...]
    steps: Tensor
    certificate: Certificate
    loss_spread: Tensor | None = None
    slack: Tensor | None = None
    constraint_scenarios: Tensor | None = None
    constraint_weights: Tensor | None = None
    labels: Labels | None = None
    parameters: Tensor | None = None
    worst_generators: tuple[WorstGenerator | None, ...] | None = field(default=None, repr=False)
    history: "pd.DataFrame | None" = field(default=None, repr=False)
    radius: Tensor | None = None
    ceiling: Tensor | None = None
    audited: Audit | None = field(default=None, repr=False)
    constraint_generators: tuple[tuple[WorstGenerator | None, ...], ...] | None = field(default=None, repr=False)
    violation: Tensor | None = None
    allowance: Tensor | None = None
    violation_draws: Tensor | None = None

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in Counter(self.status).most_common())
        worst = f"{'at least ' if self.is_lower_bound.any() else ''}{self.worst_case_loss.mean():.4g}"
        ceiling = "" if self.ceiling is None else f" The mean ceiling is {self.ceiling.mean():.4g}."
        return (
            f"Solution for {len(self.status)} context(s): {counts}. The mean loss is {self.nominal_loss.mean():.4g} if "
            f"the model is right, and {worst} in the worst case.{ceiling} to_frame() has the decisions."
        )

    def claimed(self, name: str) -> Tensor:
        """[B]: one of the audit's claims, as the solve found it on its own scenarios."""
        return getattr(self, name) if self.audited is None else self.audited.claimed[:, Audit.CLAIMS.index(name)]

    @property
    def audit(self) -> "pd.DataFrame":
        """A row for each context and claim, with what the solve `claimed`, its `value` on so many new `draws`, and the
        `standard_error` of that. The value is NaN where nothing was measured again, as for a fixed table. Each chance
        constraint on a sampler adds the claim `violation_j`, which is the share of draws that may break it.

        >>> found = gd.solve(problem, generator, contexts[:1], method=gd.GDRO(1.0))
        >>> list(found.audit.claim), bool(found.audit.value.iloc[2] <= 1.0)
        (['nominal_loss', 'worst_case_loss', 'divergence'], True)
        """
        import pandas as pd

        values = torch.stack([getattr(self, name) for name in Audit.CLAIMS], 1)
        audit = self.audited or Audit(values, torch.full_like(values, torch.nan), torch.zeros_like(self.steps))
        is_measured = ~audit.errors.isnan()
        columns = {
            "claimed": audit.claimed,
            "value": values.where(is_measured, torch.nan),
            "standard_error": audit.errors,
            "draws": audit.draws[:, None] * is_measured,
        }
        claims = list(Audit.CLAIMS)
        if self.violation is not None and self.allowance is not None and self.violation_draws is not None:
            claims += [f"violation_{number}" for number in range(self.violation.shape[1])]
            draws = self.violation_draws[:, None].expand_as(self.violation)
            more = self.allowance, self.violation, (self.violation * (1 - self.violation) / draws).sqrt(), draws
            columns = {name: torch.cat([column, part], 1) for (name, column), part in zip(columns.items(), more)}
        names = self.labels.contexts if self.labels and self.labels.contexts else range(len(self.status))
        rows = pd.DataFrame([(name, claim) for name in names for claim in claims], columns=["context", "claim"])
        return rows.assign(**{name: column.flatten().cpu().numpy() for name, column in columns.items()})

    @property
    def moved_contexts(self) -> "pd.DataFrame":
        """Under `ContextShift`, the context that the model reads in each worst case: a row for each, by name.

        >>> named = [{"forecast": 20.0}]
        >>> found = gd.solve(problem, generator, named, method=gd.GDRO(1.0, family=gd.ContextShift(["forecast"])))
        >>> list(found.moved_contexts)
        ['forecast']
        """
        import pandas as pd

        rows = [self._worst_generator(row, None).moved_context().flatten() for row in range(len(self.status))]
        values, labels = torch.stack(rows).cpu().numpy(), self.labels or Labels()
        index = pd.Index(labels.contexts, tupleize_cols=False) if labels.contexts else None
        names = labels.fields if len(labels.fields or ()) == values.shape[1] else None
        return pd.DataFrame(values, index, names).rename_axis("context")

    def plot(self, row: int = 0, coordinate: int | str | None = None) -> Any:
        """Matplotlib axes with the nominal and worst-case clouds of the context in this `row`.

        The `coordinate` is by default the one where they differ most. The decision is marked if it has an entry for
        each coordinate and lies near the clouds.
        """
        from gdro_dist.core.figures import clouds

        if not self.scenarios.shape[1]:
            raise InputError("This solution has no scenarios to draw. Solve without keep_scenarios=False.")
        names = self.labels.columns if self.labels else None
        nominal, worst = (cloud[row].flatten(1).cpu().numpy() for cloud in (self.nominal_scenarios, self.scenarios))
        if isinstance(coordinate, str):
            coordinate = positions([coordinate], names or [], "The columns", "you")[0]
        title = f"Context {self.labels.contexts[row] if self.labels and self.labels.contexts else row}"
        marks = {"decision": self.decision[row].flatten().cpu().numpy()}
        return clouds(title, nominal, worst, self.weights[row].cpu().numpy(), marks, names, coordinate)

    def loss_moments(self) -> tuple[Any, Any, Any]:
        """The nominal loss's mean and spread, and the radius, as the arrays [B] that a ceiling is made from.

        They are the solve's own, as are those that the ceiling was calibrated on.
        """
        if self.loss_spread is None:
            raise InputError("A ceiling needs a solution from this release. Solve again.")
        radius = 0 * self.nominal_loss if self.radius is None else self.radius
        moments = self.claimed("nominal_loss"), self.loss_spread, radius
        mean, spread, radii = (part.cpu().double().numpy() for part in moments)
        return mean, spread, radii

    @property
    def is_lower_bound(self) -> Tensor:
        """[B]: `worst_case_loss` is the most that a search found, and no upper bound within 1% confirms it."""
        worst = self.claimed("worst_case_loss")
        slack = 0.01 * (worst - self.claimed("nominal_loss")).abs() + 1e-5 * worst.abs()
        is_nominal = (self.divergence == 0) & (self.steps == 0)
        return ~(is_nominal | (self.certificate.upper_bound <= torch.maximum(worst + slack, self.worst_case_loss)))

    def _worst_generator(self, row: int, constraint: int | None) -> WorstGenerator:
        worst = self.worst_generators[row] if self.worst_generators else None
        limits = self.constraint_generators[row] if self.constraint_generators else ()
        if constraint is not None:
            require_count("constraint", constraint, 0)
            if constraint >= len(limits):
                raise InputError(f"There is no constraint {constraint}. This solution has {len(limits)}, from 0 on.")
            worst = limits[constraint]
        elif limits and worst is not None and worst.family is None:  # the loss ignores the outcomes
            worst = limits[0]
        if worst is None:
            raise InputError(
                "This method's worst case is no generator: it moves or reweights its own scenarios, which are in "
                ".scenarios and .weights. GDRO, FlowDRO, GASDRO, DiffusionDRO and Nominal can be sampled."
            )
        return worst

    def sample(
        self,
        model: Any,
        contexts: Any = None,
        n: int = 1000,
        seed: int = 0,
        *,
        family: Any = None,
        constraint: int | None = None,
    ) -> Tensor:
        """New draws [B, n, ...] of each context's worst case, given the `model` and `contexts` that were solved for.

        Other contexts are refused, and so is a model whose draws show it to be another.
        The same seed gives the same latents under every method, so a worst case can be paired with `Nominal`'s draws.
        family: a Family of your own, which a loaded solution needs again.
        constraint: the number of a chance constraint, from 0, for its own worst case. The default is the loss's, or
            the first constraint's if the loss ignores the outcomes.

        >>> found = gd.solve(problem, generator, contexts[:2], method=gd.GDRO(1.0))
        >>> found.sample(generator, contexts[:2], 500).shape
        torch.Size([2, 500, 1])
        """
        require_count("n", n)
        require_count("seed", seed, 0)
        model, contexts, count = as_model(model), as_rows(as_pandas(contexts)), len(self.status)
        if contexts is not None and len(contexts) != count:
            raise InputError(
                f"There are {len(contexts)} contexts for a solution of {count}. Pass those that it is for."
            )
        options = {"family": family, "columns": self.labels and self.labels.columns}
        rows = [None if contexts is None else contexts[row : row + 1] for row in range(count)]
        worst = (self._worst_generator(row, constraint) for row in range(count))
        return torch.stack([law.sample(model, rows[row], row, n, seed, **options) for row, law in enumerate(worst)])

    def generator(
        self, model: Any, row: int = 0, *, family: Any = None, constraint: int | None = None
    ) -> Callable[[Any, int], Tensor]:
        """The worst case of the context in this `row` as a sampler(context, n), which `solve` takes as a model.

        model, family, constraint: as for `sample`.
        """
        options = {"family": family, "columns": self.labels and self.labels.columns}
        return functools.partial(_sampler, self._worst_generator(row, constraint), as_model(model), options)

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
        columns |= {} if self.ceiling is None else {"ceiling": self.ceiling.cpu().numpy()}
        columns["is_lower_bound"] = self.is_lower_bound.cpu().numpy()
        if self.slack is not None:
            columns |= {f"slack_{number}": slack for number, slack in enumerate(self.slack.cpu().numpy().T)}
        index = pd.Index(labels.contexts, tupleize_cols=False) if labels.contexts else None
        return pd.DataFrame(columns, index).rename_axis("context")

    def to_bytes(self) -> bytes:
        """The content of the file that `save` writes."""
        worst, parts = self.worst_generators or (), vars(self) | vars(self.certificate) | {"parameters": None}
        parts |= {f"{row}/{name}": part for row, net in enumerate(worst) if net for name, part in net.tensors.items()}
        limits = self.constraint_generators or ()
        for row, laws in enumerate(limits):
            for number, law in enumerate(laws):
                parts |= {f"{row}:{number}:{name}": part for name, part in law.tensors.items()} if law else {}
        parts |= {f"audit.{name}": part for name, part in vars(self.audited).items()} if self.audited else {}
        tensors = {name: part for name, part in parts.items() if isinstance(part, Tensor)}
        labels = self.labels and {name: names and list(map(str, names)) for name, names in vars(self.labels).items()}
        header = {"format_version": SOLUTION_FORMAT, "status": self.status, "labels": labels}
        header["generators"] = [model and model.description() for model in worst]
        header["constraint_generators"] = [[law and law.description() for law in laws] for laws in limits]
        return tensor_file(tensors, _HEADER, json.dumps(header))

    def save(self, path: str | os.PathLike) -> None:
        """Write it to `path` as one safetensors file, which `Solution.load` reads. The history is left out."""
        save_file(path, self.to_bytes())

    @classmethod
    def from_bytes(cls, content: bytes, source: str) -> "Solution":
        with opened_tensor_file(content, source, _HEADER, SOLUTION_FORMAT, _DAMAGED) as (header, tensors):
            certificate = Certificate(**{entry.name: tensors.pop(entry.name) for entry in fields(Certificate)})
            worst = _saved_generators(header, tensors)
            tensors["constraint_generators"] = _saved_constraint_generators(header, tensors)
            if "audit.draws" in tensors:
                tensors["audited"] = Audit(*(tensors.pop(f"audit.{entry.name}") for entry in fields(Audit)))
            status, labels = tuple(map(Status, header["status"])), header.get("labels") and Labels(**header["labels"])
            solution = cls(**tensors, status=status, certificate=certificate, labels=labels, worst_generators=worst)
        return solution if "parameters" in tensors else with_parameters(solution)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Solution":
        """What `save` wrote to `path`. Nothing in the file is executed."""
        return cls.from_bytes(load_file(path), str(path))


def _sampler(worst: WorstGenerator, model: Any, options: dict[str, Any], context: Any, n: int) -> Tensor:
    """Its seed comes from torch's generator, which `solve` seeds for each context."""
    contexts = None if context is None else as_rows([context]) if isinstance(context, dict) else context[None]
    return worst.sample(model, contexts, 0, n, int(torch.randint(2**62, ())), **options)


def _saved_generators(header: dict[str, Any], tensors: dict[str, Tensor]) -> tuple[WorstGenerator | None, ...] | None:
    """Their tensors are taken out of `tensors`."""
    if "parameters" in tensors:
        size = tensors["scenarios"][0, 0].numel()
        return tuple(WorstGenerator.of_format_3(row, size) for row in tensors["parameters"])
    rows = defaultdict[int, dict[str, Tensor]](dict)
    for key in [key for key in tensors if "/" in key]:
        row, name = key.split("/")
        rows[int(row)][name] = tensors.pop(key)
    saved = enumerate(header.get("generators", ()))
    version = header["format_version"]
    return tuple(text and WorstGenerator.described(text, rows[row], version) for row, text in saved) or None


def _saved_constraint_generators(header: dict[str, Any], tensors: dict[str, Tensor]) -> Any:
    """Their tensors are taken out of `tensors`."""
    own = defaultdict[tuple[int, int], dict[str, Tensor]](dict)
    for key in [key for key in tensors if ":" in key]:
        row, number, name = key.split(":")
        own[int(row), int(number)][name] = tensors.pop(key)
    laws = [
        tuple(
            text and WorstGenerator.described(text, own[row, number], SOLUTION_FORMAT)
            for number, text in enumerate(texts)
        )
        for row, texts in enumerate(header.get("constraint_generators", ()))
    ]
    return tuple(laws) or None


def with_parameters(solution: Solution) -> Solution:
    """With the generators' parameters side by side. Each generator then keeps a view of its own row."""
    owners = {row: net for row, net in enumerate(solution.worst_generators or ()) if net and "theta" in net.tensors}
    if not owners:
        return solution
    width = max(model.tensors["theta"].shape[1] for model in owners.values())
    parameters = next(iter(owners.values())).tensors["theta"].new_zeros(len(solution.status), width)
    for row, model in owners.items():
        theta = model.tensors["theta"]
        model.tensors["theta"] = parameters[row : row + 1, : theta.shape[1]].copy_(theta)
    return replace(solution, parameters=parameters)


# Each field that holds a cloud, and the axis of its scenarios.
CLOUDS = {"nominal_scenarios": 1, "scenarios": 1, "weights": 1, "constraint_scenarios": 2, "constraint_weights": 2}


def without_scenarios(solution: Solution) -> Solution:
    """With no scenarios in any cloud, and none of their memory."""
    clouds = {name: cloud for name in CLOUDS if (cloud := getattr(solution, name)) is not None}
    return replace(solution, **{name: cloud.narrow(CLOUDS[name], 0, 0).clone() for name, cloud in clouds.items()})


def joined(solutions: list[Solution]) -> Solution:
    whole = [replace(part, worst_generators=part.worst_generators or (None,) * len(part.status)) for part in solutions]
    return join_rows([replace(part, parameters=None) for part in whole])


def reorder(solution: Solution, order: Tensor) -> Solution:
    rows, worst = order.tolist(), solution.worst_generators
    status = tuple(solution.status[row] for row in rows)
    worst = worst and tuple(worst[row] for row in rows)
    limits = solution.constraint_generators and tuple(solution.constraint_generators[row] for row in rows)
    return replace(take_rows(solution, order), status=status, worst_generators=worst, constraint_generators=limits)


def merge(mask: Tensor, where_true: Solution, where_false: Solution) -> Solution:
    """The solutions of batch.take(mask) and batch.take(~mask), back in the batch's order."""
    return reorder(joined([where_true, where_false]), torch.cat([mask.nonzero(), (~mask).nonzero()])[:, 0].argsort())
