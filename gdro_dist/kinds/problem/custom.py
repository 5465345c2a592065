"""A problem from a user's factory or class."""

from typing import Any

from gdro_dist.errors import InputError
from gdro_dist.kinds import imports
from gdro_dist.kinds.base import Factory, ProblemKind
from gdro_dist.problems.base import DecisionProblem


class CustomProblem(Factory, ProblemKind):
    def build(self, defaults: dict[str, Any]) -> DecisionProblem:
        problem = imports.call(self.factory, self.options)
        if not isinstance(problem, DecisionProblem):
            raise InputError(
                f"{self.factory} must give a gd.Problem, gd.Newsvendor or other gd.DecisionProblem, "
                f"got {type(problem).__name__}."
            )
        return problem
