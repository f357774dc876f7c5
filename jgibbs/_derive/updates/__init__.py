"""The updates, one a file. None imports another.

An exact update has three functions:

- `suits(blanket)`: whether it is worth trying, by the site's kind, range and prior.
- `why_not(blanket)`: the reason in words why the structure does not prove that it applies, or None.
- `build(blanket, tables)`: its kernel.

The first in `EXACT` that applies is taken. If none does, a discrete site gets `counts`, and any other `slicing`, unless
`gradient` takes it. The other files hold moves that help mixing.
"""

from importlib import import_module

EXACT = [
    import_module(f"{__name__}.{name}")
    for name in (
        "paths",
        "enumeration",
        "thinning",
        "banded",
        "normal",
        "gamma",
        "beta",
        "dirichlet",
        "wishart",
        "pareto",
    )
]
