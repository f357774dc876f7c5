"""Ready-made models under priors far from their data, each beside its marginal density in NumPy.

A case gives the model, the log density of its log variances with all else integrated out, and those variances' names.
"""

from itertools import product

import numpy as np
from scipy import special, stats

import jgibbs as jg
from jgibbs import dist

GROUP, ROW = np.arange(4).repeat(3), np.tile(np.arange(3), 4)
ONES, EYE = np.ones((12, 1)), np.eye(12)


def same(labels):
    return 1.0 * (labels[:, None] == labels)


class Conflict:
    """Seeded priors. A location's lies 3 to 30 of its sds from the data, and a variance's up to 10,000 times off."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.gap = 10 ** self.random.uniform(1, 3)
        self.sd = self.gap / 10 ** self.random.uniform(0.5, 1.5) if seed % 3 else self.gap
        self.on_variances = seed % 3 != 1

    def location(self):
        return dist.Normal(0, self.sd)

    def variance(self):
        shape = self.random.uniform(3, 15) if self.on_variances else 1
        return dist.InverseGamma(shape, shape * 10 ** (self.on_variances * self.random.uniform(-4, 2)))

    def data(self, *factors):
        effects = sum(self.random.normal(0, 5, labels.max() + 1)[labels] for labels in factors)
        return self.gap + effects + self.random.normal(0, 10 ** self.random.uniform(-1.5, 0), 12)


def log_priors(z, *priors):
    """Of log variances."""
    return sum(-float(p.shape) * x - float(p.scale) * np.exp(-x) for x, p in zip(z.T, priors, strict=False))


def log_normal(residuals, covariance):
    """`residuals` has a column for each way in which the mean may lie."""
    sign, log_determinant = np.linalg.slogdet(covariance)
    distance = np.sum(residuals * np.linalg.solve(np.where(sign[:, None, None] > 0, covariance, EYE), residuals), -2)
    return np.where((sign > 0)[:, None] & (distance > 0), -(log_determinant[:, None] + distance) / 2, -np.inf)


def covariance(z, fixed, patterns):
    return fixed + np.einsum("rk,kij->rij", np.exp(z[:, : len(patterns)]), np.array(patterns))


def linear(y, fixed, patterns, priors):
    return lambda z: log_normal(y[:, None], covariance(z, fixed, patterns))[:, 0] + log_priors(z, *priors)


def normal_sample(c):
    y, noise = c.data(), c.variance()
    model = jg.models.normal_sample(y, priors={"mu": c.location(), "sigma2": noise})
    return model, linear(y, c.sd**2, [EYE], [noise]), ["sigma2"]


def variance_components(c):
    y, priors = c.data(GROUP), {"sigma2_within": c.variance(), "sigma2_between": c.variance()}
    model = jg.models.variance_components(y, GROUP, priors=priors | {"mu": c.location()})
    return model, linear(y, c.sd**2, [EYE, same(GROUP)], priors.values()), list(priors)


def mixed_effects(c):
    y, priors = c.data(GROUP, ROW), {name: c.variance() for name in ("sigma2", "sigma2_a", "sigma2_b")}
    model = jg.models.mixed_effects(y, {"a": GROUP, "b": ROW}, priors=priors | {"beta": c.location()})
    return model, linear(y, c.sd**2, [EYE, same(GROUP), same(ROW)], priors.values()), list(priors)


def normal_means(c):
    y, between, within = c.data(ROW), c.variance(), c.variance()
    model = jg.models.normal_means(y, ROW, priors={"mu": c.location(), "tau2": between, "sigma2": within})
    patterns = [same(ROW), *(EYE * (row == ROW) for row in range(3))]
    return model, linear(y, c.sd**2, patterns, [between, *[within] * 3]), ["tau2", *(f"sigma2[{i}]" for i in range(3))]


def two_way_layout(c):
    y, noise = c.data(GROUP, ROW), c.variance()
    priors = {"alpha": c.location(), "beta": dist.Normal(0, 2), "sigma2": noise}
    model = jg.models.two_way_layout(y, GROUP, ROW, priors=priors)
    return model, linear(y, c.sd**2 * same(GROUP) + 4 * same(ROW), [EYE], [noise]), ["sigma2"]


def crossover(c):
    subject, period = np.divmod(np.arange(12), 2)
    treatment = period ^ (subject % 2)
    y, priors = c.data(subject), {"sigma2_within": c.variance(), "sigma2_pair": c.variance()}
    effects = {"mu": c.location(), "treatment_effect": dist.Normal(0, 1), "period_effect": dist.Normal(0, 1)}
    model = jg.models.crossover(y + 9 * treatment, subject, period, treatment, priors=priors | effects)
    fixed = c.sd**2 + sum(np.outer(0.5 - x, 0.5 - x) for x in (period, treatment))
    free = linear(y + 9 * treatment, fixed, [EYE - same(subject) / 2, same(subject) / 2], priors.values())
    return model, lambda z: np.where(z[:, 0] <= z[:, 1], free(z), -np.inf), list(priors)


def growth_curves(c):
    y, noise, spread, x = c.data(GROUP), c.variance(), c.variance(), ROW - 1.0
    df, scale = 2 * float(spread.shape) + 1, np.array([2 * float(spread.scale), 1])
    priors = {"mu": dist.Normal(0, [c.sd, 1]), "sigma2": noise, "Sigma": dist.InverseWishart(df, np.diag(scale))}

    def log_density(z):
        """The last coordinate is Fisher's z of the correlation."""
        first, second, rho = np.exp(z[:, 1]), np.exp(z[:, 2]), np.tanh(z[:, 3])
        cross = (rho * np.sqrt(first * second))[:, None, None] * same(GROUP) * np.add.outer(x, x)
        whole = covariance(z, c.sd**2 + np.outer(x, x), [EYE, same(GROUP), same(GROUP) * np.outer(x, x)]) + cross
        prior = -df / 2 * (z[:, 1] + z[:, 2]) + (df + 1) * np.log(np.cosh(z[:, 3]))
        prior -= (scale[0] / first + scale[1] / second) * np.cosh(z[:, 3]) ** 2 / 2
        return log_normal(y[:, None], whole)[:, 0] + prior + log_priors(z, noise)

    names = ["sigma2", "Sigma[intercept, intercept]", "Sigma[slope, slope]", None]
    return jg.models.growth_curves(y, x, GROUP, priors=priors), log_density, names


def delay_mixture(c):
    affected = 1.0 * (GROUP == 3)
    y, priors = c.data(GROUP) + 3 * affected * (ROW == 0), {"sigma2_obs": c.variance(), "sigma2_a": c.variance()}
    rest = {"nu": c.location(), "beta": dist.Normal(0, 5), "tau": dist.Normal(3, 1), "lam": dist.Beta(5, 5)}
    delays = np.array([[0] * 9 + [*flags] for flags in product([0, 1], repeat=3)]).T
    chances = special.betaln(5 + delays.sum(0), 8 - delays.sum(0))

    def log_density(z):
        whole, tau = covariance(z, c.sd**2 + 25 * np.outer(affected, affected), [EYE, same(GROUP)]), np.exp(z[:, 2])
        fit = special.logsumexp(log_normal(y[:, None] - tau[:, None, None] * delays, whole) + chances, 1)
        return fit + log_priors(z, *priors.values()) + z[:, 2] - (tau - 3) ** 2 / 2

    return jg.models.delay_mixture(y, GROUP, affected, priors=priors | rest), log_density, [*priors, "tau"]


def in_intervals(c, lower, upper, noise):
    """The mean is integrated out on a grid, which its conditional for the intervals' middles places."""
    middles = np.where(np.isfinite(upper), (lower + upper) / 2, lower)

    def log_density(z):
        sd = np.exp(z / 2)
        width = (len(lower) / (sd**2 + 1) + c.sd**-2) ** -0.5
        mean = width**2 * middles.sum() / (sd**2 + 1) + width * np.linspace(-6, 6, 25)
        ends = [(end - mean[..., None]) / sd[..., None] for end in (lower, upper)]
        least, most = np.where(ends[0] > 0, [-ends[1], -ends[0]], ends)
        masses = special.log_ndtr(most) + np.log1p(-np.exp(special.log_ndtr(least) - special.log_ndtr(most)))
        fit = masses.sum(-1) + stats.norm.logpdf(mean, 0, c.sd)
        return special.logsumexp(fit, 1) + np.log(width[:, 0]) + log_priors(z, noise)

    return log_density


def censored_regression(c):
    lower, noise = np.floor(c.data(np.arange(12)) / 2 + c.gap / 2), c.variance()
    upper = np.where(np.arange(12) < 2, np.inf, lower + 1)
    model = jg.models.censored_regression(lower, upper, priors={"beta": c.location(), "sigma2": noise})
    return model, in_intervals(c, lower, upper, noise), ["sigma2"]


def grouped_normal(c):
    counts, edges, noise = np.array([1, 3, 4, 3, 1]), c.gap + np.arange(6), c.variance()
    spread = dist.InverseWishart(2 * noise.shape, np.reshape(2 * noise.scale, (1, 1)))
    model = jg.models.grouped_normal(counts, [edges], priors={"mu": c.location(), "Sigma": spread})
    return model, in_intervals(c, edges[:-1].repeat(counts), edges[1:].repeat(counts), noise), ["Sigma[0, 0]"]


def shifted_exponential(c):
    y, noise = c.gap * (1 + ROW / 2) + c.random.exponential(0.1, 12), c.variance()
    rate, least = 2 / c.sd, np.array([y[row == ROW].min() for row in range(3)])
    excess = np.bincount(ROW, y) - 4 * least

    def log_density(z):
        slope = (4 * np.exp(-z) - rate) * least
        over_theta = np.maximum(-slope, 0) + np.log(special.exprel(-abs(slope)))
        return np.sum(over_theta - 4 * z - excess * np.exp(-z), 1) + log_priors(z, *[noise] * 3)

    model = jg.models.shifted_exponential(y, ROW, priors={"theta": dist.Exponential(rate), "sigma": noise})
    return model, log_density, [f"sigma[{row}]" for row in range(3)]


CASES = [
    normal_sample,
    variance_components,
    mixed_effects,
    normal_means,
    two_way_layout,
    crossover,
    growth_curves,
    delay_mixture,
    censored_regression,
    grouped_normal,
    shifted_exponential,
]


def weighted_draws(log_density, size):
    """Importance sampling, from t distributions around Metropolis walkers that began all over a wide box."""
    generator, count = np.random.default_rng(0), 40_000 if size > 1 else 10_000

    def height(z):
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.where(abs(z).max(1) < 22, log_density(z.clip(-22, 22)), -np.inf), nan=-np.inf)

    walkers = generator.uniform(-10, 16, (20 * 3**size, size))
    heights = height(walkers)
    for _ in range(150):
        moves = generator.choice([0, 0.3, 1, 5], walkers.shape) * generator.normal(size=walkers.shape)
        trial = height(walkers + moves)
        accept = trial > heights - generator.exponential(size=len(trial))
        walkers[accept], heights[accept] = (walkers + moves)[accept], trial[accept]
    centres = walkers[heights > heights.max() - 25][:200]
    for width in (0.5, 0.3):
        z = generator.choice(centres, count) + width * generator.standard_t(5, (count, size))
        kernels = sum(np.prod(1 + ((z - centre) / width) ** 2 / 5, 1) ** -3 for centre in centres)
        weights = special.softmax(height(z) - np.log(kernels))
        centres = generator.choice(z, 300, p=weights**0.7 / np.sum(weights**0.7))
    return z, weights
