"""The `jgibbs` command. Nothing slow is imported until a command needs it."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from jgibbs._cli.terminal import BAD_INPUT, FAILED, INTERRUPTED, say
from jgibbs._problems import SamplingWarning
from jgibbs._version import __version__

_COMMANDS = {
    "bugs": "fit a model that is written for JAGS or WinBUGS",
    "fit": "fit a ready-made model to a CSV, TSV or xlsx file",
    "example": "fit one to a data set that comes with jgibbs",
    "diagnose": "judge the convergence of ArviZ, CmdStan or CODA files",
}
_EPILOG = """\
examples:
  jgibbs bugs model.bug --data data.R --keep alpha beta --out results
  jgibbs example rats
  jgibbs fit variance-components dye.csv --y yield --group batch --out results
  jgibbs diagnose CODAindex.txt CODAchain1.txt CODAchain2.txt

`jgibbs fit --help` lists the models, and `jgibbs fit MODEL --help` a model's options.
The exit status is 0 if the chains converged, 3 if not, 2 for bad input, and 1 for any other failure."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "jgibbs",
        description="Gibbs sampling in JAX, thousands of chains at a time.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jgibbs {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        commands.add_parser(name, help=purpose)
    return parser


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    say(f"Warning: {message}")


def main(arguments: Sequence[str]) -> int:
    try:
        command = _parser().parse_args(arguments[:1] or ["--help"]).command
        # A leading space keeps argparse from taking a value such as -1,0,1 for an option.
        rest = [f" {word}" if re.match(r"-(\d|\.\d|inf\b)", word, re.IGNORECASE) else word for word in arguments[1:]]
        with warnings.catch_warnings():
            warnings.simplefilter("always", SamplingWarning)
            warnings.showwarning = _show_warning
            return import_module(f"jgibbs._cli.{command}").main(rest)
    except SystemExit as stop:  # from argparse
        return int(stop.code or 0)
    except KeyboardInterrupt as interrupt:
        say(" ".join(["Interrupted.", *getattr(interrupt, "__notes__", [])]))
        return INTERRUPTED
    except BrokenPipeError:  # as under `| head`; Python would complain again on its way out
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (ValueError, TypeError, MemoryError, OSError, FloatingPointError) as error:
        is_about_file = isinstance(error, OSError) and error.filename
        say(f"Error: {f'{error.filename}: {error.strerror}.' if is_about_file else error}")  # type: ignore[union-attr]
        mistakes = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError)
        return BAD_INPUT if isinstance(error, (ValueError, TypeError, MemoryError, *mistakes)) else FAILED


def run() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    sys.exit(main(sys.argv[1:]))
