"""`mixed_effects` on 73,421 ratings of lecturers by students, against lme4's fit and JAGS's speed.

The data are lme4's InstEval, read from R: apt-get install r-cran-lme4 jags r-cran-rjags
"""

import io
import resource
import subprocess
import warnings
from statistics import median

import numpy as np
import pandas as pd

import jgibbs as jg
from experiments.benchmarks.jags import run_jags
from experiments.benchmarks.measure import machine, require_agreement, smallest_ess, timed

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


def ratings() -> pd.DataFrame:
    script = 'write.csv(lapply(lme4::InstEval[c("y", "s", "d")], as.integer), row.names = FALSE)'
    return pd.read_csv(io.BytesIO(subprocess.run(["Rscript", "-e", script], check=True, capture_output=True).stdout))


def model_of(table: pd.DataFrame) -> jg.Model:
    return jg.models.mixed_effects(table["y"], table[["s", "d"]])


def seconds_per_sweep(table: pd.DataFrame) -> float:
    """Per chain. Two lengths of run differ by their sweeps alone."""
    model = model_of(table)

    def seconds(draws: int) -> float:
        return timed(lambda: jg.sample(0, model, chains=8, warmup=0, draws=draws, keep="beta", progress=False))[1]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.SamplingWarning)  # these short runs are only timed
        seconds(4)
        return median(seconds(104) - seconds(4) for _ in range(5)) / 800


def main() -> None:
    print(machine())
    table = ratings()
    model = model_of(table)
    idata, seconds = timed(lambda: jg.sample(0, model, progress=False))
    print(jg.summary(idata, list(LME4))[["mean", "sd", "status"]].assign(lme4=list(LME4.values())).round(4))
    print(f"First call: {seconds:.1f} s; peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")

    rates = []
    for key in (1, 2, 3):
        idata, seconds = timed(lambda key=key: jg.sample(key, model, progress=False))
        ours = {name: idata["posterior"][name] for name in LME4}
        rates.append(smallest_ess(ours) / seconds)
    data = {**table, "scales": [model.data["variance_priors"][name].scale for name in "sd"]}
    theirs, seconds = run_jags(
        JAGS_MODEL, data, {"beta": 3, "tau": 1, "tau_s": 10, "tau_d": 4}, list(LME4), 100, 600, True
    )
    require_agreement(ours, theirs)
    rate, their_rate = median(rates), smallest_ess(theirs) / seconds
    print(f"Effective draws a second: jgibbs {rate:.0f}, JAGS with glm {their_rate:.1f}; {rate / their_rate:.0f} times")

    # Ten copies, each with students and lecturers of its own.
    larger = pd.concat([table + np.array([0, 10_000, 10_000]) * copy for copy in range(10)])
    small, large = seconds_per_sweep(table), seconds_per_sweep(larger)
    print(f"A sweep: {small * 1e3:.2f} ms, and {large * 1e3:.2f} ms with ten times the rows; {large / small:.1f} times")


if __name__ == "__main__":
    main()
