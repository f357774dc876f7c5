"""`jgibbs fit`."""

import inspect
from collections.abc import Sequence
from typing import Any

import jgibbs as jg
from jgibbs._cli import output
from jgibbs._cli.arguments import Arguments, reword
from jgibbs._cli.fitting import SETTINGS, Fit
from jgibbs._cli.options import fit_parser, kinds
from jgibbs._cli.priors import parse_priors
from jgibbs._cli.terminal import choose, escaped, say

_CONSTRUCTORS = {name.replace("_", "-"): getattr(jg.models, name) for name in jg.models.__all__}


def _purpose(constructor: Any) -> str:
    return (inspect.getdoc(inspect.getmodule(constructor)) or "").splitlines()[0]


def main(arguments: Sequence[str]) -> int:
    name = choose("fit", "MODEL", {name: _purpose(own) for name, own in _CONSTRUCTORS.items()}, arguments)
    constructor = _CONSTRUCTORS[name]
    options = fit_parser(name, constructor).parse_args(arguments[1:])
    priors = {escaped(name): prior for name, prior in parse_priors(options.prior).items()}
    options.keep = options.keep and list(map(escaped, options.keep))
    folder = output.check_folder(options.out, output.FIT_FILES, options.overwrite)
    given = Arguments(kinds(constructor), options)

    def build() -> Any:
        model = constructor(**given.values, priors=priors)
        say(f"Fitting {name}{'' if given.rows is None else f' to {len(given.rows):,} rows'}.")
        return model

    fit = Fit(build, options, lambda message: reword(message, {*kinds(constructor), *SETTINGS}, given.rows))
    if folder:
        output.write_fit(folder, fit.model, fit.idata, fit.table, keeps_all=options.draws is not None)
    return fit.show()
