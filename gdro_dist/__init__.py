"""Generative distributionally robust optimization.

The names in `__all__` are the public API; submodules are internal. They load on first use, so that
the command line starts without torch.
"""

from importlib import import_module
from typing import Any

__version__ = "0.5.0"

_EXPORTS = {
    "core.errors": ["InputError", "Notice"],
    "transport.divergence": ["Divergence", "sinkhorn_divergence"],
    "problems.base": ["DecisionProblem", "Metric"],
    "methods.base": ["Method", "RobustMethod"],
    "solver.batch": ["Batch"],
    "apps.inventory.newsvendor": ["Newsvendor"],
    "apps.inventory.replenishment": ["Replenishment"],
    "problems.custom": ["Problem"],
    "problems.feasible": ["Ball", "Box", "Polytope", "Simplex"],
    "generators.draws": ["Draws"],
    "generators.module": ["TorchGenerator"],
    "solver.solution": ["Certificate", "Solution"],
    "core.status": ["Status"],
    "methods.nominal": ["Nominal"],
    "methods.kl": ["KL"],
    "methods.chi_square": ["ChiSquare"],
    "methods.total_variation": ["TotalVariation"],
    "methods.cvar": ["CVaR"],
    "methods.w1": ["W1"],
    "methods.w2": ["W2"],
    "methods.gdro": ["GDRO"],
    "methods.gas_dro": ["GASDRO"],
    "methods.sinkhorn_dro": ["SinkhornDRO"],
    "methods.flow_dro": ["FlowDRO"],
    "methods.parametric_dro": ["ParametricDRO"],
    "methods.diffusion_dro": ["DiffusionDRO"],
    "generators.diffusion": ["DiffusionGenerator"],
    "methods.margin": ["Margin"],
    "solver.algorithm1": ["Algorithm1"],
    "adversaries.families": ["Family", "Independent", "LastLayer", "LatentShift", "Weights"],
    "adversaries.context_shift": ["ContextShift"],
    "generators.mixture": ["Mixture"],
    "adversaries.heads": ["Affine", "Residual"],
    "calibration.backtests": ["Backtest", "backtest"],
    "calibration.calibrating": ["calibrate"],
    "calibration.outcome": ["Calibration"],
    "calibration.policy": ["Policy"],
    "calibration.health": ["Health"],
    "engine.cluster": ["cluster"],
    "runs.opening": ["Run"],
    "api.inspection": ["inspect_model"],
    "problems.chance": ["Chance"],
    "api.solving": ["solve", "stress_test"],
    "apps.inventory.sales.reading": ["read_sales"],
    "apps.inventory.sales.history": ["Sales"],
    "tables.scenarios": ["read_scenarios"],
    "apps.inventory.orders.command": ["Orders", "order"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'gdro_dist' has no attribute {name!r}")
    return getattr(import_module(f"gdro_dist.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
