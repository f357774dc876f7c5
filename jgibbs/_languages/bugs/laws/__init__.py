"""The language's distributions, by name."""

from jgibbs._languages.bugs.laws import continuous, discrete, multivariate, noncentral, positive
from jgibbs._languages.bugs.laws.base import Law

LAWS: dict[str, type[Law]] = {
    name: law
    for module in (continuous, discrete, multivariate, noncentral, positive)
    for law in vars(module).values()
    if isinstance(law, type) and issubclass(law, Law)
    for name in vars(law).get("names", ())
}
# Functions that may stand after a tilde, so that their results can be observed.
OBSERVABLE = ("dinterval", "dround", "dsum", "sum")
