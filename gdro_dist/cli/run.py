"""`gdro run`."""

from gdro_dist.cli.common import Address, Config, Out, Overrides, load, present


def run(config: Config, overrides: Overrides = None, out: Out = None, address: Address = None) -> None:
    """Run every method of a config on its test contexts. The same command resumes."""
    settings = load(config, overrides)
    from gdro_dist.engine.run import run

    present(run(settings, out, address))
