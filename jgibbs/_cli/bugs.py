"""`jgibbs bugs`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

import jgibbs as jg
from jgibbs._cache.folder import cached_compiling
from jgibbs._cli import coda, output
from jgibbs._cli.arguments import reword
from jgibbs._cli.fitting import SETTINGS, Fit
from jgibbs._cli.options import add_output_options, add_sampling_options
from jgibbs._cli.terminal import BAD_INPUT, Parser, say
from jgibbs._core.plan import plan_of
from jgibbs._languages.bugs.source import BugsError

_DESCRIPTION = """\
Fit a model in the BUGS language, read as JAGS 4 reads it. Data and initial values may be R dumps, WinBUGS lists or
tables, JSON, .rds, .RData, CSV or xlsx. --keep plays the part of monitors, and the deviance is always among them."""


def _parser() -> Parser:
    parser = Parser("bugs", _DESCRIPTION)
    parser.add_argument("model", metavar="MODEL", help="the model's file")
    files: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "FILE"}
    parser.add_argument("--data", help="one file or several", **files)
    parser.add_argument("--inits", help="initial values, which are not needed; a file for each set", **files)
    add_sampling_options(parser)
    add_output_options(parser, "summary.csv, draws.nc, pictures and CODA files")
    return parser


def main(arguments: Sequence[str]) -> int:
    options = _parser().parse_args(arguments)
    folder = output.check_folder(options.out, [*output.FIT_FILES, *coda.FILES], options.overwrite)

    def build() -> Any:
        model = jg.from_bugs(Path(options.model), options.data, inits=options.inits)
        with jax.enable_x64(True), cached_compiling(model):
            has_deviance = "deviance" in plan_of(model).variables
        options.keep = options.keep and [*options.keep, *["deviance"] * has_deviance]
        say(f"Fitting {options.model}.")
        return model

    try:
        fit = Fit(build, options, lambda message: reword(message, {*SETTINGS, "data", "inits"}))
    except BugsError as error:
        for line in f"Error: {error}".replace("as `inits`", "with --inits").split("\n"):
            say(line)
        return BAD_INPUT
    if folder:
        output.write_fit(folder, fit.model, fit.idata, fit.table, keeps_all=options.draws is not None)
        coda.write(folder, fit.idata["posterior"], fit.table)
    return fit.show()
