"""Small solves in double precision, one down each path of the solver, whose results and amounts of work are recorded.

Other tests say whether an answer is right. These notice when a change that should have kept the answers did not, or
made them dearer. After a change that is meant to move them, `make record` writes recorded.json again. It runs each case
with jiggled inputs and on several instruction sets, and gives each figure the tolerance that rounding calls for.
"""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import gdro_dist as gd
from gdro_dist.adversaries.atoms import Atoms
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.adversaries.free_points import FreePoints
from gdro_dist.generators.draws import from_scenarios
from gdro_dist.solver.cutting_plane.finish import Goal, finish
from gdro_dist.transport import entropic

FILE = Path(__file__).with_suffix(".json")
PROCESSORS = [
    {},
    {"ATEN_CPU_CAPABILITY": "avx2", "MKL_CBWR": "AVX2", "OPENBLAS_CORETYPE": "Haswell"},
    {"ATEN_CPU_CAPABILITY": "default", "MKL_CBWR": "COMPATIBLE", "OPENBLAS_CORETYPE": "Nehalem"},
]
JIGGLES = 2
LOSSES = {"worst_case_loss", "fresh_loss", "lipschitz_bound", "lower_bound", "upper_bound", "value", "lower"}
PATH_LENGTHS = [round(12 * 2 ** (step / 2)) for step in range(18)]


class Inputs:
    """Seeded numbers, jiggled in their last digits, and a digest of the points at which the loss was called."""

    def __init__(self, jiggle=0, loss_unit=1.0):
        self.rng, self.noise, self.path = np.random.default_rng(0), np.random.default_rng(jiggle), []
        self.size, self.loss_unit = 1e-13 * bool(jiggle), loss_unit

    def normal(self, *shape):
        return torch.tensor(self.rng.normal(size=shape) * (1 + self.size * self.noise.normal(size=shape)))

    def cloud(self, size=3, samples=24, contexts=2):
        return 10 + 2 * self.normal(contexts, samples, size)

    def watched(self, function):
        def digested(*points):
            plain = (torch.func.debug_unwrap(part).detach().numpy() for part in points)
            self.path.append(sum(np.arcsinh(np.nan_to_num(part.astype(float) - 1)).mean() for part in plain))
            return function(*points)

        return digested

    def problem(self, loss, feasible=None, **settings):
        is_projection = getattr(feasible, "__name__", None) == "<lambda>"
        loss = times(self.loss_unit, loss)
        settings |= {"lipschitz": self.loss_unit * settings["lipschitz"]} if "lipschitz" in settings else {}
        return gd.Problem(self.watched(loss), self.watched(feasible) if is_projection else feasible, **settings)

    def generator(self):
        decoder = torch.nn.Sequential(
            torch.nn.Linear(2, 6), torch.nn.Tanh(), torch.nn.Linear(6, 2), torch.nn.Softplus()
        )
        weights = {name: self.normal(*weight.shape) for name, weight in decoder.state_dict().items()}
        decoder.double().load_state_dict(weights | {"2.bias": weights["2.bias"] + 10})
        return gd.TorchGenerator(decoder, 2)


def pinball(w, y):
    return (4 * (y - w).relu() + (w - y).relu()).sum(1)


def square(w, y):
    return (y - w).square().sum(1)


def wavy(w, y):
    return (0.1 * (y - w).square() + (w + 0.3 * y).sin()).sum(1)


def capped(w, y):
    return pinball(w, y).clamp(max=12) + 0.01 * (w - 10).square().sum()


def shortfall(w, y):
    return (10 - y @ w).relu() - 0.1 * (y @ w)


def soft(w, y):
    """Without kinks, rounding breaks no ties, and so the whole path repeats."""
    return (5 * torch.nn.functional.softplus(y - w) + w - y).sum(1)


def bell(w, y):
    return (5 - 5 * (-(y - w).square() / 18).exp()).sum(1)


def times(factor, loss):
    return lambda w, y: factor * loss(w, y)


class Local(gd.DecisionProblem):
    """It knows its own step sizes and has two valleys, as the robot's problem does."""

    negligible, descent_steps = 1e-3, 40

    def loss(self, decision, outcomes):
        return (0.1 * (decision[:, None] - 10).square() + 3 * (-(outcomes - decision[:, None]).square() / 8).exp()).sum(
            2
        )

    def starts(self, outcomes):
        return [outcomes.mean(1) + side for side in (-3, 3)]

    def decision_scale(self, outcomes):
        return outcomes.new_full((len(outcomes), 1), 4.0)

    def pool(self, squares):
        return squares


BUDGET = {"A": np.vstack([[1, 2, 1], -np.eye(3)]), "b": [41, 0, 0, 0]}
ENOUGH = gd.Chance(lambda w, y: y.sum(1) - w.sum(), 0.8)
FIRST = gd.Chance(lambda w, y: 100 * (y[:, 0] - w[0]), 0.9)
PROBLEMS = {
    "newsvendor": lambda x: (gd.Newsvendor([4, 9, 2], 1), x.cloud()),
    "capacity": lambda x: (gd.Newsvendor([4, 9, 2], 1, capacity=30), x.cloud()),
    "pinball": lambda x: (x.problem(pinball, gd.Box(0), convex=True, lipschitz=7.0, outcome_floor=4), x.cloud()),
    "square": lambda x: (x.problem(square), x.cloud(4)),
    "wavy": lambda x: (x.problem(wavy, gd.Box(0, 20)), x.cloud(2)),
    "capped": lambda x: (x.problem(capped, gd.Box(0, 20), initial=[11.0]), x.cloud(1, contexts=1)),
    "simplex": lambda x: (x.problem(shortfall, gd.Simplex(), convex=True), x.cloud(5)),
    "ball": lambda x: (x.problem(square, gd.Ball(5.0), convex=True), x.cloud(contexts=1)),
    "polytope": lambda x: (x.problem(square, gd.Polytope(**BUDGET), convex=True), x.cloud(contexts=1)),
    "whole": lambda x: (x.problem(pinball, gd.Polytope(**BUDGET, integer=True), convex=True), x.cloud(contexts=1)),
    "mixed": lambda x: (x.problem(square, gd.Polytope(**BUDGET, integer=[1, 1, 0])), x.cloud(contexts=1)),
    "whole wavy": lambda x: (x.problem(wavy, gd.Box(0, 20, integer=True)), x.cloud(contexts=1)),
    "projected": lambda x: (x.problem(square, lambda w: w * (9 / w.norm()).clamp(max=1)), x.cloud(2, contexts=1)),
    "rounded": lambda x: (x.problem(square, lambda w: (2 * w).round().clamp(0, 30) / 2), x.cloud(2, contexts=1)),
    "shell": lambda x: (
        x.problem(square, lambda w: torch.where(w < 9, w.clamp(2, 7), w.clamp(11, 14))),
        x.cloud(2, 8, 1),
    ),
    "long": lambda x: (x.problem(square, gd.Box(0, 10), convex=True), x.cloud(410, 6, 1)),
    "long newsvendor": lambda x: (gd.Newsvendor(4, 1), x.cloud(410, 6, 1)),
    "long wavy": lambda x: (x.problem(wavy), x.cloud(410, 6, 1)),
    "long simplex": lambda x: (x.problem(shortfall, gd.Simplex(), convex=True, steps=40), x.cloud(410, 6, 1)),
    "long ball": lambda x: (x.problem(square, gd.Ball(5.0), steps=40), x.cloud(410, 6, 1)),
    "logarithm": lambda x: (x.problem(lambda w, y: y @ w - 5 * w.log().sum()), x.cloud(2, contexts=1)),
    "unbounded": lambda x: (x.problem(lambda w, y: y @ w), x.cloud(2, contexts=1)),
    "exact fit": lambda x: (x.problem(square), x.cloud(2, 1, 1)),
    "variance": lambda x: (x.problem(lambda w, y: ((y - y.mean(0)) @ w).square(), gd.Simplex()), x.cloud(contexts=1)),
    "chance": lambda x: (x.problem(square, gd.Box(0), convex=True, constraints=[ENOUGH]), x.cloud(2, contexts=1)),
    "hopeless": lambda x: (x.problem(square, gd.Box(0, 9), convex=True, constraints=[ENOUGH]), x.cloud(2, contexts=1)),
    "local": lambda x: (Local(), x.cloud(2)),
    "generator": lambda x: (x.problem(pinball, gd.Box(0), convex=True), x.generator()),
    "orders": lambda x: (gd.Newsvendor(4, 1), x.generator()),
    "soft": lambda x: (x.problem(soft, gd.Box(0, 30), convex=True), x.cloud()),
    "soft generator": lambda x: (x.problem(soft, gd.Box(0), convex=True), x.generator()),
    "soft whole": lambda x: (x.problem(soft, gd.Polytope(**BUDGET, integer=True), convex=True), x.cloud(contexts=1)),
    "bell": lambda x: (x.problem(bell, gd.Box(0, 20), initial=[9.0, 11.0]), x.cloud(2, contexts=1)),
    "middling wavy": lambda x: (x.problem(wavy, gd.Box(0, 20)), x.cloud(45, 6, 1)),
    "open soft": lambda x: (x.problem(times(1e3, soft), initial=[-4.0, 0.0, 30.0]), x.cloud()),
    "two chances": lambda x: (x.problem(soft, gd.Box(0), convex=True, constraints=[ENOUGH, FIRST]), x.cloud(2, 24, 1)),
    "point": lambda x: (gd.Newsvendor(4, 1), x.cloud(1, 1, 1).expand(-1, 48, -1)),
}
STEPS = {
    "outer_steps": 3,
    "dual_steps": 2,
    "ascent_steps": 2,
    "ascent_rate": 0.02,
    "dual_rate": 2,
    "decision_rate": 0.2,
}
ADAM = gd.Algorithm1(**STEPS, optimizer="adam", decision_steps=2, loss_scale=2, clip=1, multiplier=0.5)
LIMITS = gd.Polytope([[1, 1, 1], [-1, 0, 0]], [42, -2])
METHODS = {
    "nominal": (gd.Nominal(), list(PROBLEMS)),
    "kl": (
        gd.KL(0.2),
        ["newsvendor", "capacity", "pinball", "wavy", "mixed", "chance", "local", "soft whole", "long newsvendor"],
    ),
    "cvar": (gd.CVaR(0.5), ["capacity", "simplex", "whole", "long newsvendor"]),
    "sinkhorn": (gd.SinkhornDRO(0.5, draws=4), ["newsvendor"]),
    "w2": (
        gd.W2(1.0),
        ["capacity", "pinball", "square", "wavy", "simplex", "whole", "chance", "local", "soft", "bell"],
    ),
    "w2 unproved": (gd.W2(1.0, prove=False, scale="spread"), ["pinball"]),
    "w2 turned": (gd.W2(0.2, scale="covariance", tolerance=0.05), ["ball", "newsvendor"]),
    "w2 limited": (gd.W2(1.0, support=LIMITS, tolerance=0.05), ["ball"]),
    "w1": (gd.W1(0.5, tolerance=0.01), ["capped", "simplex", "ball"]),
    "w1 limited": (gd.W1(0.5, norm=1, support=gd.Box(0, 20), tolerance=0.01), ["ball"]),
    "gdro": (
        gd.GDRO(1.0, samples=160),
        [name for name in PROBLEMS if name.split()[0] not in ("long", "shell", "exact", "capped", "middling", "two")],
    ),
    "affine": (gd.GDRO(1.0, family=gd.Affine()), ["newsvendor", "capacity", "pinball", "simplex", "local", "soft"]),
    "short": (gd.GDRO(1.0, budget=12, tolerance=1e-3), ["newsvendor", "pinball"]),
    "unproved": (gd.GDRO(1.0, prove=False, samples=64), ["newsvendor", "pinball", "orders"]),
    "blurred": (gd.GDRO(1.0, family=gd.Affine(), epsilon=0.5), ["newsvendor", "square"]),
    "separated": (gd.GDRO(1.0, family=gd.Affine(), epsilon=0.01), ["square"]),
    "held fixed": (gd.GDRO(1.0, scale=[1, 0, 2]), ["pinball"]),
    "turned": (gd.GDRO(0.2, scale="covariance"), ["soft"]),
    "weights": (gd.GDRO(0.1, family=gd.Weights(), samples=32, enforce_fresh=True), ["orders"]),
    "latent": (gd.GDRO(0.1, family=gd.LatentShift(), samples=32), ["orders"]),
    "flow": (gd.FlowDRO(1.0, hidden=4, samples=32), ["orders"]),
    "paper": (gd.GDRO(0.1, schedule=gd.Algorithm1(**STEPS), samples=16), ["orders", "pinball"]),
    "paper adam": (gd.GDRO(0.01, schedule=ADAM, samples=16, epsilon=0.05), ["orders"]),
    "paper w2": (gd.W2(0.01, schedule=ADAM), ["pinball"]),
}


def figures_of_solution(found):
    figures = {name: getattr(found, name) for name in ("decision", "worst_case_loss", "divergence", "steps", "slack")}
    figures["status"] = [list(gd.Status).index(state) for state in found.status]
    return figures | vars(found.certificate) | {"moves": (found.scenarios - found.nominal_scenarios).abs().mean()}


def solved(problem, method):
    return lambda inputs: figures_of_solution(gd.solve(*PROBLEMS[problem](inputs), method=method))


def attacked(loss, method, size=3, samples=24, is_weighted=False, **limits):
    """With no descent before it, an attack starts from the same point on every processor."""

    def run(inputs):
        problem, cloud = inputs.problem(loss, **limits), inputs.cloud(size, samples)
        weights = inputs.normal(2, samples).softmax(1) if is_weighted else None
        decision = 11 + inputs.normal(2, size) / 3
        return figures_of_solution(gd.stress_test(problem, cloud, decision=decision, method=method, weights=weights))

    return run


def searched(loss, feasible, size=3, against="nominal", start=8.0, **settings):
    """The cutting planes alone, from a cold start."""

    def run(inputs):
        problem, cloud = inputs.problem(loss, feasible, **settings), inputs.cloud(size, 16, 1)
        problem, draws, radius = problem.bind(None), from_scenarios(cloud, [0], 0), cloud.new_tensor([0.3])
        adversary = FixedPoints.nominal(problem, cloud, None)
        if ball := {"tilt": gd.KL.ball, "cap": gd.CVaR.ball}.get(against):
            adversary = FixedPoints(problem, cloud, adversary.weights, ball(), radius)
        elif against != "nominal":
            adversary = {"atoms": Atoms, "points": FreePoints}[against].around(problem, draws, radius)
        found = finish(
            adversary, problem.project(start + 0 * cloud[:, 0]), None, Goal(1e-5 if adversary.exact else 1e-3)
        )
        return vars(found) | {"status": list(gd.Status).index(found.status[0])}

    return run


def history(inputs, count=48):
    risk = inputs.normal(count, 1, 1).abs()
    clouds, outcomes = (
        20 + (1 + risk) * inputs.normal(count, 16, 2),
        20 + (1 + 4 * risk[:, 0]) * inputs.normal(count, 2),
    )
    return clouds, outcomes + torch.linspace(0, 2, count)[:, None]


def calibrated(**settings):
    def run(inputs):
        clouds, outcomes = history(inputs)
        chosen = gd.calibrate(gd.Newsvendor(9, 1), clouds, None, outcomes, method=gd.W2(), **settings)
        policy, (later, realized), days = chosen.policy(0.8), history(inputs, 6), pd.date_range("2024-01-01", periods=6)
        first = policy.decide(later[:4], keys=days[:4])
        policy.observe(later[1:], realized[1:], keys=days[1:])
        last, health = policy.decide(later[:1], keys=["again"]), policy.health()
        figures = {"curve": chosen.curve.to_numpy(), "gain": chosen.gain, "scores": chosen.scores.values.mean()}
        figures |= {
            "radii": first.radius,
            "ceilings": first.ceiling,
            "decision": last.decision,
            "ceiling": last.ceiling,
        }
        return figures | {name: value for name, value in vars(health).items() if name != "cause"}

    return run


def backtested(inputs):
    clouds, outcomes = history(inputs)
    outcomes[5, 0] = torch.nan
    problem, settings = gd.Newsvendor(9, 1), {"method": gd.W2(1.0), "decided": np.arange(48) // 2}
    tracked = gd.backtest(problem, clouds, None, outcomes + 3, delay=1, ceiling=0.8, **settings)
    frozen = gd.backtest(problem, clouds, None, outcomes + 3, track=False, **settings)
    figures = {name: getattr(tracked, name)[::8] for name in ("cost", "shift", "stretch", "ceiling")}
    return figures | {"difference": tracked.compare(frozen), "untracked": [frozen.shift.sum(), frozen.stretch.sum()]}


CASES = {f"{name}, {each}": solved(each, method) for name, (method, problems) in METHODS.items() for each in problems}
ATTACKS = {
    "kl": (pinball, gd.KL(0.2), {"is_weighted": True}),
    "kl of one": (pinball, gd.KL(9.0), {}),
    "w2": (pinball, gd.W2(1.0), {}),
    "w2 wide": (soft, gd.W2(1.0), {"size": 6, "samples": 100, "is_weighted": True}),
    "w2 floored": (soft, gd.W2(4.0), {"outcome_floor": 3}),
    "w2 capped": (capped, gd.W2(1.0), {"size": 2}),
    "w2 bell": (bell, gd.W2(1.0), {"size": 5}),
    "w2 endless": (lambda w, y: (y - w).pow(4).sum(1), gd.W2(1.0), {"size": 2}),
    "w2 pole": (lambda w, y: -(y - w + 9).abs().log().sum(1), gd.W2(1.0), {"size": 1}),
    "w2 limited": (soft, gd.W2(1.0, support=LIMITS), {}),
    "w2 turned box": (soft, gd.W2(0.3, scale="covariance", support=gd.Box(0, 17)), {}),
    "w1": (soft, gd.W1(0.5), {}),
    "w1 many": (bell, gd.W1(0.5), {"size": 1, "samples": 300}),
    "w1 wide": (bell, gd.W1(0.5, norm=1, support=gd.Box(0, 18)), {"size": 5, "is_weighted": True}),
    "w1 widest": (wavy, gd.W1(0.5, norm=np.inf, support=gd.Box(0, 18), scale=[1, 0, 2]), {}),
    "w1 limited": (bell, gd.W1(0.5, support=LIMITS), {}),
    "w1 cube in rows": (soft, gd.W1(0.5, norm=np.inf, support=LIMITS, tolerance=0.01), {"samples": 8}),
    "w2 small": (times(1e-4, bell), gd.W2(0.04), {"size": 2}),
    "w2 undefined": (lambda w, y: soft(w, y) + (y - 2).sqrt().sum(1), gd.W2(2.0), {"size": 2}),
    "gdro large": (times(1e4, soft), gd.GDRO(25.0), {"size": 2}),
    "gdro": (pinball, gd.GDRO(1.0), {}),
    "gdro soft": (soft, gd.GDRO(1.0), {"outcome_floor": 3}),
    "gdro many": (soft, gd.GDRO(1.0, family=gd.Affine()), {"samples": 300}),
    "gdro weighted": (soft, gd.GDRO(1.0, epsilon=0.01), {"is_weighted": True}),
    "gdro bell": (bell, gd.GDRO(1.0), {"size": 2}),
    "gdro blurred": (soft, gd.GDRO(0.3, epsilon=0.3, scale="spread"), {"size": 2}),
    "gdro turned": (soft, gd.GDRO(0.3, scale="covariance"), {}),
    "paper": (pinball, METHODS["paper"][0], {}),
}
CASES |= {f"attack by {name}": attacked(loss, method, **more) for name, (loss, method, more) in ATTACKS.items()}
SUM = {"A": -np.eye(3), "b": [0, 0, 0], "A_eq": [[1, 1, 1]], "b_eq": [28]}
WIDE = {"A": np.vstack([np.ones(70), -np.eye(70)]), "b": [600] + [0] * 70}
SEARCHES = {
    "box": searched(soft, gd.Box(0, 11.5), convex=True),
    "open": searched(soft, None),
    "kinks": searched(pinball, gd.Box(0), against="tilt", convex=True),
    "rows": searched(soft, gd.Polytope(**BUDGET), against="tilt", convex=True),
    "a sum": searched(soft, gd.Polytope(**SUM)),
    "an idle entry": searched(lambda w, y: soft(w[:2], y[:, :2]), gd.Polytope(**SUM), convex=True),
    "a ball": searched(soft, gd.Ball(15.0), convex=True),
    "a start far from the domain": searched(lambda w, y: y @ w - (w - 5e3).log().sum(), gd.Box(0), 2),
    "a slow fall": searched(lambda w, y: ((w / 1e6).square() - 1e-3 * y * w).sum(1), None, 2, start=0.0),
    "an endless fall": searched(lambda w, y: y @ w, gd.Box(-np.inf, 9), 2),
    "small losses": searched(times(1e-5, soft), gd.Polytope(**BUDGET)),
    "large whole losses": searched(times(1e5, soft), gd.Polytope(**BUDGET, integer=[1, 1, 0]), convex=True),
    "long large kinks": searched(times(1e3, pinball), gd.Box(0, 20), 410, steps=40),
    "long small losses": searched(times(1e-4, soft), gd.Box(0, 11), 410, convex=True),
    "whole numbers under a cap": searched(soft, gd.Polytope(**BUDGET, integer=True), against="cap", convex=True),
    "whole gains under a cap": searched(
        lambda w, y: soft(w, y) - 90, gd.Box(0, 20, integer=True), 5, "cap", convex=True
    ),
    "a false claim of whole numbers": searched(wavy, gd.Box(0, 20, integer=True), start=2.0, convex=True),
    "a convex claim in a projected set": searched(soft, lambda w: w.clamp(0, 11), 2, convex=True),
    "a convex claim in two pieces": searched(
        soft, lambda w: torch.where(w < 9, w.clamp(2, 7), w.clamp(11, 14)), 1, convex=True
    ),
    "a narrow box": searched(square, gd.Box(9, 9.5), convex=True),
    "a narrow polytope": searched(
        soft, gd.Polytope(np.vstack([np.eye(3), -np.eye(3), [1, 1, 1]]), [9] * 3 + [-8.9] * 3 + [26.9])
    ),
    "a lattice": searched(soft, lambda w: (4 * w).round().clamp(0, 44) / 4, 2),
    "valleys": searched(wavy, gd.Box(0, 20), start=2.0),
    "a plateau": searched(bell, None, 2, start=-8.0),
    "a false claim": searched(wavy, gd.Box(0, 20), start=2.0, convex=True),
    "an undefined start": searched(lambda w, y: y @ w - 5 * w.log().sum(), gd.Box(-1, 9), 2, start=-0.5),
    "a far minimum": searched(lambda w, y: (w - 1e5 * y).square().sum(1) / 1e6 - 1e4 * w.sum(), None, 2),
    "few steps": searched(soft, None, 6, steps=2),
    "free points": searched(soft, gd.Box(0), against="points", convex=True),
    "free points in valleys": searched(bell, gd.Box(0, 20), 2, against="points"),
    "atoms": searched(soft, gd.Box(0), 2, against="atoms"),
    "whole numbers": searched(soft, gd.Polytope(**BUDGET, integer=True), against="tilt", convex=True),
    "some whole numbers": searched(soft, gd.Polytope(**BUDGET, integer=[1, 0, 1]), convex=True),
    "whole valleys": searched(wavy, gd.Polytope(**SUM, integer=True), start=2.0),
    "whole free points": searched(soft, gd.Polytope(**BUDGET, integer=True), against="points", convex=True),
    "programs": searched(soft, gd.Polytope(**WIDE), 70, convex=True, steps=2),
    "long rows": searched(soft, gd.Polytope(np.ones((1, 410)), [4000]), 410, convex=True, steps=30),
    "long kinks": searched(pinball, gd.Box(0, 20), 410, convex=True, steps=40),
    "long projection": searched(soft, lambda w: w.clamp(0, 11), 410, steps=10),
    "a projected box": searched(soft, lambda w: w.clamp(min=0).minimum(w.new_tensor([9, 1e3, 11]))),
    "a projected sum": searched(soft, lambda w: w - (w.sum() - 28) / 3),
    "a retraction": searched(soft, lambda w: w.clamp(min=0) * (28 / w.clamp(min=0).sum()).clamp(max=1), steps=10),
}
CASES |= {f"search over {name}": run for name, run in SEARCHES.items()}


def transported(inputs):
    x, y, epsilon = inputs.cloud(2, 12), inputs.cloud(2, 12), torch.tensor([0.05, 2.0], dtype=torch.float64)
    value, potential, is_near = entropic.estimate_terms(x, y, epsilon, torch.zeros_like(x[..., 0]))
    terms = [entropic.cross_transport(torch.cdist(x[0], y[0]).square(), own) for own in (1e-3, 0.05, 2.0)]
    figures = {"value": value, "potential": potential, "is near": is_near}
    return figures | {"terms": [term.lower for term in terms]} | vars(gd.sinkhorn_divergence(x, y, epsilon=0.05))


CASES["transport"] = transported
CASES["calibrate"] = calibrated()
CASES["calibrate a rule"] = calibrated(adaptive=True, risk="spread", block=2)
CASES["calibrate tracked"] = calibrated(track=True, delay=1, objective="cvar")
CASES["calibrate coverage"] = calibrated(objective="coverage", max_radius=200.0)
CASES["calibrate undercoverage"] = calibrated(adaptive=True, risk="undercoverage")
CASES["backtest"] = backtested


def figures_of(name, jiggle=0, loss_unit=1.0):
    """Flat lists, of the first few numbers where there are many."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gd.Notice)
        figures = CASES[name](inputs := Inputs(jiggle, loss_unit))
    figures |= {key: figures[key] / loss_unit for key in LOSSES & figures.keys()}
    if inputs.path:
        figures |= {"calls": len(inputs.path)} | {f"path {count}": sum(inputs.path[:count]) for count in PATH_LENGTHS}
    figures["notices"] = len({str(warning.message) for warning in caught if warning.category is gd.Notice})
    return {
        key: np.ravel(np.asarray(value, float))[:24].tolist() for key, value in figures.items() if value is not None
    }


def with_tolerances(runs):
    """Each figure's values and tolerance. Where rounding changes the path that a solve takes, the counts vary too."""
    tables = {key: np.array([run[key] for run in runs]) for key in runs[0]}
    tables = {key: table for key, table in tables.items() if np.ptp(np.isfinite(table).astype(int), axis=0).max() == 0}
    sizes = {key: np.abs(np.nan_to_num(table, posinf=0, neginf=0)).max() for key, table in tables.items()}
    spreads = {key: np.nan_to_num(np.ptp(table, axis=0)).max() for key, table in tables.items()}
    steady = {key for key in tables if spreads[key] <= 1e-7 * (sizes[key] + 1e-3)}
    paths = [key for key in tables if key.startswith("path")]
    kept = {}
    for key in [key for key in tables if key not in paths] + [key for key in paths if key in steady][-1:]:
        tolerance = (3e-8 if key in paths else 1e-6) * (sizes[key] + 1e-3) + 30 * spreads[key]
        if key in ("calls", "steps") and not steady >= tables.keys() - paths:
            tolerance = 3 * spreads[key] + 0.25 * sizes[key]
        values = [float(f"{value:.10g}") if np.isfinite(value) else None for value in tables[key][0]]
        if tolerance <= 0.5 * sizes[key] + 1e-6:  # a wider one would check nothing
            kept[key] = values, float(f"{tolerance:.2g}")
    return kept


if __name__ == "__main__":
    torch.set_num_threads(1)
    if sys.argv[1:]:
        print(json.dumps({name: figures_of(name, int(sys.argv[1])) for name in CASES}))
        sys.exit()
    commands = [([sys.executable, __file__, str(seed)], PROCESSORS[seed % 3]) for seed in range(3 * JIGGLES)]
    runs = [json.loads(subprocess.check_output(command, env=os.environ | more)) for command, more in commands]
    lines = (f"{json.dumps(name)}: {json.dumps(with_tolerances([run[name] for run in runs]))}" for name in CASES)
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
