"""Ready-made models. Each function returns a `Model` for `jgibbs.sample`.

Data may be lists, NumPy arrays or pandas columns, and NaN in a response means missing. Labels may be
strings or numbers. They are sorted, except that a pandas categorical keeps its own order.

`priors` maps variables to distributions; a scalar prior on a vector applies to each element. Priors that
would make the posterior improper are refused. The defaults are weak and follow the data's units.
"""

from jgibbs.models._delay_mixture import delay_mixture
from jgibbs.models._growth_curves import growth_curves
from jgibbs.models._normal_sample import normal_sample
from jgibbs.models._prevalence import prevalence
from jgibbs.models._variance_components import variance_components

__all__ = ["delay_mixture", "growth_curves", "normal_sample", "prevalence", "variance_components"]
