"""`jgibbs example`."""

import inspect
from collections.abc import Sequence
from importlib.resources import as_file, files

from jgibbs import datasets
from jgibbs._cli.terminal import choose, say

# For each data set, the model and its options.
EXAMPLES = {
    "rats": "growth-curves --y weight --x day --subject rat",
    "dyestuff": "variance-components --y y --group batch",
    "dyestuff2": "variance-components --y y --group batch",
    "drug-batches": "variance-components --n n --mean mean --sd sd --group batch",
    "five-means": "normal-means --n n --mean mean --sd sd --group group --order increasing",
    "carbamazepine": "crossover --y y --subject subject --period period --treatment treatment",
    "pastes": "mixed-effects --y strength --groups batch sample",
}


def main(arguments: Sequence[str]) -> int:
    name = choose("example", "NAME", EXAMPLES, arguments)
    from jgibbs._cli import fit

    (model, *options), stem = EXAMPLES[name].split(), name.replace("-", "_")
    say(" ".join((inspect.getdoc(getattr(datasets, stem)) or "").split()))
    say(f"$ jgibbs fit {model} {stem}.csv {' '.join([*options, *arguments[1:]])}")
    with as_file(files(datasets) / f"{stem}.csv") as path:
        return fit.main([model, str(path), *options, *arguments[1:]])
