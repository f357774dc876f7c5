"""The commands' options. A ready-made model's own come from its signature and docstring."""

import inspect
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import Any, get_args

from jgibbs._cli.terminal import Parser

_FORMS: dict[str, dict[str, Any]] = {
    "number": {"metavar": "NUMBER"},
    "numbers": {"metavar": "COLUMN"},
    "response": {"metavar": "COLUMN"},
    "labels": {"metavar": "COLUMN"},
    "covariates": {"metavar": "COLUMN", "nargs": "+", "action": "extend"},
    "factors": {"metavar": "COLUMN", "nargs": "+", "action": "extend"},
    "counts": {"metavar": "COLUMN", "nargs": "+", "action": "extend"},
    "edges": {"metavar": "A,B,...", "nargs": "+", "action": "extend"},
    "order": {"metavar": "{increasing,decreasing,unimodal,PEAK}"},
}
# Where the docstring's words are for Python.
_HELP = {
    "covariates": "The covariates, as columns of numbers. An intercept is added.",
    "factors": "The factors, as columns of labels. A nested factor needs labels of its own in each outer level.",
    "counts": "The counts: one column, or several that make a table.",
}
SAMPLING = {
    "chains": "by default 1,024, and fewer for a large model",
    "draws": "to keep from each chain; by default, until the chains converge",
    "warmup": "sweeps to discard first",
    "thin": "sweeps per draw",
    "max_sweeps": "without --draws, give up after this many (default 20,000)",
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def kinds(constructor: Callable[..., Any]) -> dict[str, str]:
    parameters = inspect.signature(constructor).parameters
    return {name: get_args(parameter.annotation)[1] for name, parameter in parameters.items() if name != "priors"}


def _documentation(constructor: Callable[..., Any]) -> tuple[str, dict[str, str]]:
    description, _, arguments = (inspect.getdoc(constructor) or "").partition("\nArgs:\n")
    entries = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", arguments, re.MULTILINE)
    plain = {name: re.sub(r"\s*A (pandas|data frame)[^.]*\.", "", " ".join(text.split())) for name, text in entries}
    return description, {name: text.replace("%", "%%") for name, text in plain.items()}


def add_sampling_options(parser: Parser) -> None:
    sampling = parser.add_argument_group("sampling")
    sampling.add_argument(
        "--seed", type=int, default=0, metavar="N", help="the same seed gives the same draws (default 0)"
    )
    for argument, text in SAMPLING.items():
        sampling.add_argument(flag(argument), type=int, metavar="N", help=text)
    sampling.add_argument("--keep", nargs="+", metavar="VARIABLE", help="store and judge only these")
    sampling.add_argument("--checkpoint", metavar="DIR", help="save the run there as it goes, or resume it")


def add_output_options(parser: Parser, files: str) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="DIR", help=f"write {files} there")
    group.add_argument("--overwrite", action="store_true", help="replace those files if they exist")


def fit_parser(name: str, constructor: Callable[..., Any]) -> Parser:
    description, helps = _documentation(constructor)
    parser = Parser(f"fit {name}", description)
    parser.add_argument("file", nargs="?", metavar="FILE", help="a CSV, TSV or xlsx file, or - for standard input")

    model = parser.add_argument_group("the model", "In place of a column, its values may be typed in, as 1,4,2.")
    for argument, kind in kinds(constructor).items():
        flags = [
            flag(argument),
            flag(argument.lower()),
            flag(argument.removesuffix("s") if kind == "factors" else argument),
        ]
        required = inspect.signature(constructor).parameters[argument].default is inspect.Parameter.empty
        text = _HELP.get(kind, helps.get(argument))
        model.add_argument(*dict.fromkeys(flags), dest=argument, required=required, help=text, **_FORMS[kind])
    model.add_argument("--prior", action="append", default=[], metavar="'NAME=Family(...)'", help=helps.get("priors"))

    add_sampling_options(parser)
    add_output_options(parser, "summary.csv, draws.nc and pictures")

    reading = parser.add_argument_group("reading the file", "These are needed only where a message asks for one.")
    reading.add_argument("--decimal", type=_mark, choices=["point", "comma"], help="the decimal mark")
    reading.add_argument("--encoding", metavar="NAME", help="such as cp1250")
    reading.add_argument("--sheet", metavar="NAME", help="of a workbook")
    reading.add_argument("--header-row", type=_row_number, metavar="N", help="the row with the columns' names")
    reading.add_argument("--last-row", type=_row_number, metavar="N", help="the last row of data")
    reading.add_argument(
        "--missing",
        nargs="+",
        action="extend",
        metavar="TEXT",
        help="what marks a missing value, in place of NA and such",
    )
    reading.add_argument("--levels", action="append", default=[], metavar="COLUMN=A,B,...", help="its labels, in order")
    return parser


def _mark(text: str) -> str:
    return {".": "point", ",": "comma"}.get(text, text)


def _row_number(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"rows count from 1; got {text!r}")
    return int(text)
