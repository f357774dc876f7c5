"""`mixed_effects` on 73,421 ratings of lecturers by students, against lme4's fit and JAGS's speed.

The data are lme4's InstEval, read from R: apt-get install r-cran-lme4 jags r-cran-rjags
"""

import resource

import pandas as pd

import jgibbs as jg
from experiments.benchmarks.jags import run_jags
from experiments.benchmarks.measure import later_rate, machine, only, require_agreement, smallest_ess, timed
from experiments.benchmarks.ratings import copies, ratings
from experiments.benchmarks.sweeps import sweep_through_sample

LME4 = {"beta": 3.254, "sigma2_s": 0.106, "sigma2_d": 0.274, "sigma2": 1.387}
JAGS_MODEL = """model {
    for (k in 1:length(y)) { y[k] ~ dnorm(beta + u[s[k]] + v[d[k]], tau) }
    for (i in 1:max(s)) { u[i] ~ dnorm(0, tau_s) }
    for (j in 1:max(d)) { v[j] ~ dnorm(0, tau_d) }
    beta ~ dnorm(0, 1e-12)
    tau ~ dgamma(1e-9, 1e-9)
    tau_s ~ dgamma(0.5, scales[1])
    tau_d ~ dgamma(0.5, scales[2])
    sigma2 <- 1 / tau
    sigma2_s <- 1 / tau_s
    sigma2_d <- 1 / tau_d
}"""


def model_of(table: pd.DataFrame) -> jg.Model:
    return jg.models.mixed_effects(table["y"], table[["s", "d"]])


def main() -> None:
    print(machine())
    table = ratings()
    model = model_of(table)
    idata, seconds = timed(lambda: jg.sample(0, model, progress=False))
    print(jg.summary(idata, list(LME4))[["mean", "sd", "status"]].assign(lme4=list(LME4.values())).round(4))
    print(f"First call: {seconds:.1f} s; peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")

    posterior, rate = later_rate(model, list(LME4))
    data = {**table, "scales": [model.data["variance_priors"][name].scale for name in "sd"]}
    theirs, seconds = run_jags(
        JAGS_MODEL, data, {"beta": 3, "tau": 1, "tau_s": 10, "tau_d": 4}, list(LME4), 100, 600, True
    )
    require_agreement(only(posterior, list(LME4)), theirs)
    their_rate = smallest_ess(theirs) / seconds
    print(f"Effective draws a second: jgibbs {rate:.0f}, JAGS with glm {their_rate:.1f}; {rate / their_rate:.0f} times")

    small, large = (sweep_through_sample(model_of(rows), "beta", 100, 5) for rows in (table, copies(table, 10)))
    print(f"A sweep: {small * 1e3:.2f} ms, and {large * 1e3:.2f} ms with ten times the rows; {large / small:.1f} times")


if __name__ == "__main__":
    main()
