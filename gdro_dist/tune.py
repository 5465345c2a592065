"""A config as a Ray Tune trainable, for a `Tuner` of your own."""

import os
from collections.abc import Callable, Iterable
from typing import Any

from gdro_dist.config.loading import load_config, parse_config
from gdro_dist.core.errors import InputError

__all__ = ["trainable"]


def trainable(config: str | os.PathLike | dict[str, Any], overrides: Iterable[str] = ()) -> Callable[..., None]:
    """A function that `ray.tune.Tuner` takes, with any searcher, scheduler and callbacks.

    config: a YAML file, a bundled config's name, or its values.
    overrides: for a file, changes such as "data.path=sales.csv".

    Its `param_space` has any keys of the config, such as "methods.gdro.radius", dotted or nested. A trial solves the
    methods that those name, or else the first that has a radius. It reads validation contexts alone, and reports after
    an eighth, a quarter, a half and all of them. The metrics are `objective`, which is the config's `tune.objective`,
    `mean_cost`, `cvar`, `converged`, the mean of each of the problem's own, and `eighths`.

    A trial reserves no CPU, since its solves are tasks. The generator is trained now, if it must be. If Ray is not
    running, this starts a private one, which lasts until the program ends.
    """
    from gdro_dist.engine.trial import own_trainable

    if not isinstance(config, dict | str | os.PathLike):
        raise InputError(f"config must be a file, a bundled name or a dict of its values, got {type(config).__name__}.")
    return own_trainable(parse_config(config) if isinstance(config, dict) else load_config(str(config), overrides))
