"""One fit of the crossed logistic model, in a process of its own. Its case is the path of a file of arrays."""

from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist

from experiments.benchmarks.peers.worker import report, task

MAIN = ["intercept", "sd_student", "sd_lecturer"]


def good_ratings(student: Any, lecturer: Any, is_good: Any) -> None:
    intercept = numpyro.sample("intercept", dist.Normal(0, 2.5))
    sd_student = numpyro.sample("sd_student", dist.HalfNormal(1))
    sd_lecturer = numpyro.sample("sd_lecturer", dist.HalfNormal(1))
    with numpyro.plate("student", student.max() + 1):
        leniency = numpyro.sample("leniency", dist.Normal(0, sd_student))
    with numpyro.plate("lecturer", lecturer.max() + 1):
        quality = numpyro.sample("quality", dist.Normal(0, sd_lecturer))
    with numpyro.plate("rating", len(is_good)):
        numpyro.sample("is_good", dist.Bernoulli(logits=intercept + leniency[student] + quality[lecturer]), obs=is_good)


def fit_by_jgibbs(data: dict[str, Any]) -> tuple[Any, bool]:
    import jgibbs as jg

    idata = jg.sample(0, jg.from_numpyro(good_ratings, **data), progress=False)
    jg.summary(idata)
    return idata["posterior"], bool(idata["posterior"].attrs["converged"])


def fit_by_nuts(data: dict[str, Any]) -> tuple[Any, bool]:
    """As it is commonly run."""
    import jax
    from numpyro.diagnostics import summary
    from numpyro.infer import MCMC, NUTS

    numpyro.set_host_device_count(4)
    numpyro.enable_x64()
    mcmc = MCMC(NUTS(good_ratings), num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False)
    mcmc.run(jax.random.key(0), **data)
    draws = mcmc.get_samples(group_by_chain=True)
    return draws, all(np.max(row["r_hat"]) <= 1.01 for row in summary(draws).values())


def main() -> None:
    options = task()
    fit = {"jgibbs": fit_by_jgibbs, "NUTS": fit_by_nuts}[options.sampler]
    draws, converged = fit(dict(np.load(options.case)))
    # Over one second, the rate is the effective sample size.
    report(options, lambda: [({name: np.asarray(draws[name]) for name in MAIN}, 1)], converged=converged)


if __name__ == "__main__":
    main()
