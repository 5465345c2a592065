"""Running a user's one-context function over a batch."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from gdro_dist.core.errors import notice


@contextlib.contextmanager
def without_cudnn_gradients() -> Iterator[None]:
    """cuDNN has no backward pass for a recurrent layer in eval mode. Its other settings are left as they are."""
    was_enabled = torch.backends.cudnn.enabled
    torch._C._set_cudnn_enabled(was_enabled and not torch.is_grad_enabled())
    try:
        yield
    finally:
        torch._C._set_cudnn_enabled(was_enabled)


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

        with without_cudnn_gradients():
            rows = [self.function(*(row(a, index) for a in arguments)) for index in range(len(arguments[-1]))]
        return torch.stack(rows)
