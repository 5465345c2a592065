"""The arguments and the closing output that the commands share."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from gdro_dist.engine.run import Finished

Config = Annotated[str, typer.Argument(help="A YAML file, or the name of a bundled config, such as demo.")]
Overrides = Annotated[list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="Changes to the config.")]
Out = Annotated[str | None, typer.Option(help="The run directory: a path or a URI. Default: under runs/.")]
Address = Annotated[str | None, typer.Option(help="A Ray cluster to join. Default: a private, local Ray.")]
Directory = Annotated[str, typer.Argument(help="A run directory: a path or a URI.")]


def load(config: str, overrides: list[str] | None) -> Any:
    from gdro_dist.config.loading import load_config

    return load_config(config, overrides or [])


def present(finished: "Finished") -> None:
    if finished.summary is not None:
        from gdro_dist.report.reading import notes_of
        from gdro_dist.report.tables import terminal_text

        print(terminal_text(finished.summary, notes_of(finished.store.manifest() or {})["hidden_columns"]))
        write_report(finished.store, finished.problem)
    if finished.error is not None:
        raise finished.error


def write_report(store: Any, problem: Any = None, as_files: bool = False) -> None:
    from gdro_dist.report import page

    print(f"\n{page.write_report(store, problem, as_files=as_files)}\nReport: {store.location}/report.html")


def existing_run(directory: str) -> Any:
    from gdro_dist.runs.store import Store

    return Store.of_run(directory)
