"""`jgibbs fit`."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import jgibbs as jg
from jgibbs._cli import output
from jgibbs._cli.arguments import Arguments, reword
from jgibbs._cli.options import SAMPLING, fit_parser, kinds
from jgibbs._cli.priors import parse_priors
from jgibbs._cli.terminal import choose, escaped, say, show_table, show_verdict, unescaped
from jgibbs._workflow.stopping import DO_NOT_RELY, NOT_CONVERGED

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
    settings = {name: getattr(options, name) for name in (*SAMPLING, "keep", "checkpoint")}

    def in_our_words(message: object) -> str:
        return reword(str(message), {*kinds(constructor), *settings}, given.rows)

    remedies = []

    def show(message: object, *_: Any, **__: Any) -> None:
        """That the chains have not converged is for the verdict to say, after the table."""
        if str(message).startswith(NOT_CONVERGED):
            remedies.append(in_our_words(str(message).partition(DO_NOT_RELY)[2]))
        else:
            say(f"Warning: {in_our_words(message)}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.filterwarnings("always", NOT_CONVERGED)
        try:
            model = constructor(**given.values, priors=priors)
            say(f"Fitting {name}{'' if given.rows is None else f' to {len(given.rows):,} rows'}.")
            idata = jg.sample(options.seed, model, **{name: x for name, x in settings.items() if x is not None})
        except (TypeError, ValueError, MemoryError) as error:
            raise ValueError(in_our_words(error)) from error

    table, attrs = jg.summary(idata), idata["posterior"].attrs
    if "pilot chains" in attrs["starts"] or "replaced" in attrs["starts"]:
        say(f"Starts: {attrs['starts']}.")
    if folder:
        output.write_fit(folder, idata, table)
    table = table.rename(index=unescaped)
    show_table(table.drop(columns=["rhat_upper", "split_rhat"]))
    run = f"{attrs['chains']:,} chains of {attrs['sweeps']:,} sweeps"
    return show_verdict(table, attrs["converged"], run, attrs["max_rhat"], "".join(remedies))
