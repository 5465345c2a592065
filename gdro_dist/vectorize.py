"""Running a user's one-context function over a batch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gdro_dist.errors import notice


class Vectorized:
    """`function` mapped over the first axis of its arguments: by vmap if it can be, else by a loop."""

    def __init__(self, function: Callable[..., Tensor], subject: str | None) -> None:
        self.function, self.subject, self.loops = function, subject, False

    def __call__(self, *arguments: Any) -> Tensor:
        if self.loops:
            return self._loop(arguments)
        try:
            return torch.vmap(self.function)(*arguments)
        except (RuntimeError, ValueError, TypeError) as error:
            result = self._loop(arguments)  # a fault of the function itself is raised from here
            self.loops = True
            reason = str(error).splitlines()[0][:120]
            if self.subject:
                notice(f"{self.subject} cannot be batched by vmap ({reason}), so it runs in a slower loop.")
            return result

    def _loop(self, arguments: tuple[Any, ...]) -> Tensor:
        def row(argument: Any, index: int) -> Any:
            return {k: v[index] for k, v in argument.items()} if isinstance(argument, dict) else argument[index]

        # cuDNN has no backward pass for a recurrent layer in eval mode.
        with torch.backends.cudnn.flags(enabled=False):
            rows = [self.function(*(row(a, index) for a in arguments)) for index in range(len(arguments[-1]))]
        return torch.stack(rows)
