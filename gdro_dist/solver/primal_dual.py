"""A round of the primal-dual method, against a generator.

    repeat K times:
        J ascent steps on the generator's parameters, for the Lagrangian F(w, θ) − μ (s(θ) − ρ)
        one projected step on μ
    one projected step on the decision w

`AdaptiveSteps` steers these steps, and `Algorithm1Steps` takes them as the paper prints them.
"""

from abc import abstractmethod
from dataclasses import dataclass

from torch import Tensor

from gdro_dist.solver.loop import Player


@dataclass(frozen=True)
class Outcome:
    """Where the loop left each context."""

    decision: Tensor  # [B, ...], averaged
    theta: Tensor  # [B, P], the last adversary
    rival: Tensor  # [B, P], the earlier adversary that does most harm to `decision`
    steps: Tensor  # [B]
    converged: Tensor  # [B]
    finite: Tensor  # [B]


@dataclass
class PrimalDual(Player[Outcome]):
    dual_steps: int  # K
    ascent_steps: int  # J

    @abstractmethod
    def ascend(self) -> None: ...

    @abstractmethod
    def update_multiplier(self) -> None: ...

    @abstractmethod
    def end_round(self) -> Tensor:
        """Step the decision, and say which contexts [B] are done."""

    def round(self) -> Tensor:
        for _ in range(self.dual_steps):
            for _ in range(self.ascent_steps):
                self.ascend()
            self.update_multiplier()
        return self.end_round()
