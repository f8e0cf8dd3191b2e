"""The `stefan-gpu` command. NumPy and the solvers load only once a command runs."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click

from .._base.errors import ParameterError, StefanError, one_line
from .commands import cli

# A failed validation or check exits with 1.
BAD_INPUT, FAILED, INTERRUPTED = 2, 3, 130


def _say(kind: str, message: object) -> None:
    click.echo(f"{kind}: {one_line(message, None)}", err=True)


def _show_warning(message: Any, *where: Any, **more: Any) -> None:
    _say("warning", message)


def run(arguments: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status. Each error is one line on stderr."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(cli.main(arguments, "stefan-gpu", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return BAD_INPUT
    except click.ClickException as error:
        _say("error", error.format_message())
        return BAD_INPUT
    except StefanError as error:
        _say("error", error)
        return BAD_INPUT if isinstance(error, ParameterError) else FAILED
    except MemoryError:
        _say("error", "out of memory: use fewer particles, steps or replicates")
        return FAILED
    except click.Abort:
        _say("interrupted", "a study with --folder resumes when you repeat the command")
        return INTERRUPTED
    except OSError as error:  # Our own files raise FileError, so this is stdout.
        _say("error", f"{error}: check where the output goes")
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return FAILED


def main() -> NoReturn:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(run())
