"""`jgibbs diagnose`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jgibbs import diagnostics, summary
from jgibbs._cli import output
from jgibbs._cli.options import add_output_options
from jgibbs._cli.sampler_files import read_posteriors
from jgibbs._cli.terminal import Parser, in_doubt, show_table, show_verdict, unescaped

_DESCRIPTION = """\
Gelman and Rubin's analysis of any sampler's draws. `rhat` and `rhat_upper` are those of R's
gelman.diag(autoburnin=FALSE), and `t_lower` and `t_upper` bound the conservative 95% interval."""


def _parser() -> Parser:
    parser = Parser("diagnose", _DESCRIPTION)
    files = "ArviZ NetCDF, CmdStan CSV, or CODA's index and chain files"
    parser.add_argument("files", nargs="+", metavar="FILE", help=files)
    parser.add_argument("--discard", type=int, default=0, metavar="N", help="leave out each chain's first N draws")
    parser.add_argument("--max-rhat", type=float, metavar="R", help="the largest that passes (default 1.05)")
    add_output_options(parser, output.SUMMARY)
    return parser


def main(arguments: Sequence[str]) -> int:
    options = _parser().parse_args(arguments)
    if options.discard < 0 or not (options.max_rhat is None or options.max_rhat > 1):
        raise ValueError("--discard must be at least 0, and --max-rhat above 1.")
    folder, tables = output.check_folder(options.out, [output.SUMMARY], options.overwrite), []
    for posterior in read_posteriors(options.files):
        posterior = posterior.isel(draw=slice(options.discard, None))
        chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
        if chains < 2 or draws < 4:
            raise ValueError(
                f"The analysis compares 2 or more chains of 4 or more draws, and here are {chains} of {draws}. Name "
                f"every chain's file{', or --discard less' * bool(options.discard)}."
            )
        posterior.attrs["max_rhat"] = max_rhat = options.max_rhat or posterior.attrs.get("max_rhat", 1.05)
        tables.append(_analysis(posterior))
    table = pd.concat(tables).rename(index=unescaped)
    if folder:
        output.write_summary(folder, table)
    show_table(table.drop(columns=["50%", "mcse"]))
    converged, run = not in_doubt(table).any(), f"{chains:,} chains of {draws:,} draws"
    return show_verdict(table, converged, run, max_rhat, "Run them longer, or --discard their warm-up.")


def _analysis(posterior: Any) -> pd.DataFrame:

    table = summary(posterior)
    found = [diagnostics.gelman_rubin(x.transpose("chain", "draw", ...)) for x in posterior.data_vars.values()]
    for position, end in enumerate(("lower", "upper"), table.columns.get_loc("mcse")):
        table.insert(position, f"t_{end}", np.concatenate([np.ravel(getattr(own, end)) for own in found]))
    return table
