"""The `gdro` command, with a file for each subcommand. Heavy imports wait until one runs, so that --help is quick."""

import contextlib
import importlib
import io
import signal
import sys
import traceback
import warnings
from typing import Any

import typer

from gdro_dist.cli.questions import asking
from gdro_dist.core.errors import InputError, Notice, RunError
from gdro_dist.core.imports import application_modules
from gdro_dist.core.masking import MaskedStream, remember_secrets

app = typer.Typer(
    help="Decisions that hold up when a generative model is a little wrong.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

for _name in ("run", "tune", "sweep", "reproduce", "decide", "status", "report", "export", "doctor"):
    app.command()(getattr(importlib.import_module(f"gdro_dist.cli.{_name}"), _name))
for _module in application_modules("commands"):
    for _command in importlib.import_module(_module).COMMANDS:
        app.command()(_command)


def main(arguments: list[str] | None = None) -> None:
    """Exit status 0 is success, 2 is bad input, 3 is an alarm of `decide`, and 1 is anything else."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a product's name may not fit the terminal's encoding
    usual = warnings.formatwarning

    def brief(message: Any, category: Any, *where: Any) -> str:
        return f"Notice: {message}\n" if category is Notice else usual(message, category, *where)

    warnings.formatwarning = brief  # type: ignore[assignment]
    with contextlib.suppress(ValueError):  # only the main thread takes signals
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # which a scheduler sends first
    with contextlib.redirect_stdout(MaskedStream(sys.stdout)), contextlib.redirect_stderr(MaskedStream(sys.stderr)):
        _run(arguments)


def _run(arguments: list[str] | None) -> None:
    for argument in sys.argv[1:] if arguments is None else arguments:
        remember_secrets(argument)
    try:
        asking(lambda words: app(words, prog_name="gdro"), sys.argv[1:] if arguments is None else arguments)
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception:  # from the user's code, whose message may quote a secret that it was given
        print(traceback.format_exc(), end="", file=sys.stderr)
        sys.exit(1)
    except SystemExit as stop:
        if stop.code != 130:
            raise
        sys.exit("Interrupted. Finished chunks are kept, and the same command resumes.")
