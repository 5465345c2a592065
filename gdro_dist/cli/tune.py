"""`gdro tune`."""

from gdro_dist.cli.common import Address, Config, Out, Overrides, load, present


def tune(config: Config, overrides: Overrides = None, out: Out = None, address: Address = None) -> None:
    """Calibrate each radius on validation contexts, then score the winners on test."""
    settings = load(config, overrides)
    from gdro_dist.engine.tune import tune

    present(tune(settings, out, address))
