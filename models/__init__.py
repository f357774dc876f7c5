"""Ready-made models. Each function returns a `Model` for `jgibbs.sample`.

Data may be lists, NumPy arrays, or pandas, polars or Arrow columns, and NaN or null in a response means missing.
Columns are paired by position, and their pandas indexes must agree. Labels may be strings or numbers. They are
sorted, except that a pandas categorical, a polars Enum or an ordered Arrow dictionary keeps its own order.

`priors` maps variables to distributions; a scalar prior on a vector applies to each element. Priors that
would make the posterior improper are refused. The defaults are weak and follow the data's units.

An `order` is None, "increasing", "decreasing", the position of a known peak (from 0), or "unimodal" for a peak that
is equally likely anywhere. It runs along the labels, and cuts the prior to the values that obey it.
"""

from jgibbs.models._censored_regression import censored_regression
from jgibbs.models._crossover import crossover
from jgibbs.models._delay_mixture import delay_mixture
from jgibbs.models._grouped_normal import grouped_normal
from jgibbs.models._growth_curves import growth_curves
from jgibbs.models._mixed_effects import mixed_effects
from jgibbs.models._normal_means import normal_means
from jgibbs.models._normal_sample import normal_sample
from jgibbs.models._ordered_multinomial import ordered_multinomial
from jgibbs.models._ordered_rates import ordered_rates
from jgibbs.models._prevalence import prevalence
from jgibbs.models._shifted_exponential import shifted_exponential
from jgibbs.models._two_way_layout import two_way_layout
from jgibbs.models._variance_components import variance_components

__all__ = [
    "censored_regression",
    "crossover",
    "delay_mixture",
    "grouped_normal",
    "growth_curves",
    "mixed_effects",
    "normal_means",
    "normal_sample",
    "ordered_multinomial",
    "ordered_rates",
    "prevalence",
    "shifted_exponential",
    "two_way_layout",
    "variance_components",
]
