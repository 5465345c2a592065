"""What a calibration minimises, as a term for each result row. The objective is the mean or the CVaR of those terms."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch

from gdro_dist.calibration.criterion import OF_THE_COST, Criterion
from gdro_dist.core import imports
from gdro_dist.core.errors import InputError, suggestion
from gdro_dist.core.estimates import cvar
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.rows import BOOKKEEPING

_GROUPS = 10  # of contexts, for a function of all the rows
_NOT_NUMBERS = {"method", "slice", "decision", "status", "cost_draws"}


def cost_rows(results: pd.DataFrame) -> pd.DataFrame:
    """A row per realized cost: several per context, where each has several outcomes."""
    if "cost_draws" not in results:
        return results if "draw" in results else results.assign(draw=0)
    rows = results.reset_index(drop=True).drop(columns="cost").explode("cost_draws")
    rows = rows.rename(columns={"cost_draws": "cost"})
    return rows.assign(draw=rows.groupby(level=0).cumcount(), cost=rows["cost"].astype(float))


def objective_names(criterion: Criterion) -> list[str]:
    """As Tune and Optuna show them."""
    named = {"mean": "mean_cost", "coverage": "mean_cost"}
    return [named.get(name) or (imports.module_and_name(name)[1] or name) for name in criterion.objectives]


def objective_of(terms: np.ndarray, criterion: Criterion, number: int = 0) -> float:
    return cvar(terms, criterion.cvar_level) if criterion.objectives[number] == "cvar" else float(terms.mean())


def _pseudo_values(function: Callable[[pd.DataFrame], float], rows: pd.DataFrame) -> np.ndarray:
    """Terms whose mean is function(rows), and whose spread between the `block`s is its jackknife's (Tukey, 1958)."""
    blocks, whole = rows["block"].to_numpy(), float(function(rows.copy()))
    terms, groups = np.zeros(len(rows)), np.unique(blocks)
    for group in groups if len(groups) > 1 else ():
        terms[blocks == group] = (len(groups) - 1) * (whole - float(function(rows[blocks != group].copy())))
    return whole + terms - terms.mean()


def _of_all_rows(function: Callable[[pd.DataFrame], float], rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """With a few groups of blocks in place of the blocks, and the function's `terms`."""
    index = np.unique(rows["block"], return_inverse=True)[1]
    rows = rows.assign(block=index * min(_GROUPS, index.max() + 1) // (index.max() + 1), is_pooled=True)
    terms = np.zeros(len(rows))
    for places in rows.groupby(by).indices.values():
        terms[places] = _pseudo_values(function, rows.iloc[places])
    return rows.assign(terms=terms)


def judged_rows(results: pd.DataFrame, criterion: Criterion, is_ladder: bool = False) -> pd.DataFrame:
    """`cost_rows`, with each objective's terms as `judged_0` and `judged_1`. On a ladder, each radius stands apart."""
    rows = cost_rows(results)
    for number, name in enumerate(criterion.objectives):
        if not imports.is_path(name):
            values = rows[_column_of(name, rows.select_dtypes("number"))].to_numpy(float)
        elif (values := np.asarray((function := imports.resolve(name))(rows.copy()), float)).ndim == 0:
            rows = _of_all_rows(function, rows, ["method", "radius"] if is_ladder else ["method"])
            values = rows.pop("terms").to_numpy()
        elif values.shape != (len(rows),):
            raise InputError(f"{name} must give one number for all the rows that it is given, or one for each.")
        rows = rows.assign(**{f"judged_{number}": values})
    return rows


def _column_of(name: str, columns: "pd.DataFrame | set[str]") -> str:
    if name in OF_THE_COST:
        return "cost"
    if name not in columns:
        known = [*OF_THE_COST, *(column for column in columns if column not in {*BOOKKEEPING, "draw"})]
        raise InputError(f"tune.objective: the problem has no metric '{name}'. {suggestion(name, known)}")
    return name


def check_objectives(experiment: Experiment) -> None:
    """Before any solve: a function must be there, and a metric must be one that the problem gives."""
    problem, first = experiment.job.problem, experiment.dataset.validation.chunk([0])
    for name in experiment.config.tune.objectives:
        if imports.is_path(name):
            if not callable(imports.resolve(name)):
                raise InputError(f"tune.objective: {name} is no function. It must take a frame of result rows.")
        elif name not in OF_THE_COST and not problem.plays_out and first.outcomes is not None:
            outcomes, bound = first.outcomes.reshape(1, -1, first.outcomes.shape[-1]), problem.bind(first.contexts)
            with torch.no_grad():
                metrics = bound.evaluate(bound.starts(outcomes)[0], outcomes)
            _column_of(name, {*metrics, *problem.metrics, *BOOKKEEPING} - _NOT_NUMBERS)
