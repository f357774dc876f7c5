"""jgibbs against JAGS on the rats, and `summary` against ArviZ's. Run it on an otherwise idle machine."""

from statistics import median

import arviz as az
import numpy as np

import jgibbs as jg
from experiments.jags import run_jags
from experiments.measure import machine, require_agreement, smallest_ess, timed

MAIN = ["mu", "Sigma", "sigma2"]
SCALE = np.diag([200, 0.2])
REPEATS = 3
JAGS_MODEL = """model {
    for (k in 1:length(y)) { y[k] ~ dnorm(theta[rat[k], 1] + theta[rat[k], 2] * x[k], tau) }
    for (i in 1:30) { theta[i, 1:2] ~ dmnorm(mu, Omega) }
    mu ~ dmnorm(zero, vague)
    Omega ~ dwish(scale, 2)
    tau ~ dgamma(1e-9, 1e-9)
    Sigma <- inverse(Omega)
    sigma2 <- 1 / tau
}"""


def main() -> None:
    print(machine())
    rats = jg.datasets.rats()
    priors = {"Sigma": jg.dist.InverseWishart(2, SCALE)}
    model = jg.models.growth_curves(rats["weight"], rats["day"], rats["rat"], priors=priors)
    print(f"First call of sample, with compiling: {timed(lambda: jg.sample(0, model, progress=False))[1]:.1f} s")

    runs = [timed(lambda key=key: jg.sample(key, model, progress=False)) for key in range(1, REPEATS + 1)]
    idata, seconds = runs[0][0], median(seconds for _, seconds in runs)
    ours = {name: idata["posterior"][name] for name in MAIN}
    rate = smallest_ess(ours) / seconds
    print(f"jgibbs, a later call: {seconds:.2f} s, {rate:,.0f} effective draws a second")

    data = {"y": rats["weight"], "x": rats["day"], "rat": rats["rat"], "scale": SCALE}
    data |= {"zero": [0, 0], "vague": 1e-12 * np.eye(2)}
    inits = {"mu": [100, 6], "tau": 0.03, "Omega": np.linalg.inv(SCALE)}
    for glm in (False, True):
        repeats = [run_jags(JAGS_MODEL, data, inits, MAIN, 1000, 50_000, glm) for _ in range(REPEATS)]
        theirs, seconds = repeats[0][0], median(seconds for _, seconds in repeats)
        require_agreement(ours, theirs)
        their_rate = smallest_ess(theirs) / seconds
        print(
            f"JAGS{' with glm' if glm else ''}: {seconds:.2f} s, {their_rate:,.0f} effective draws a second; "
            f"jgibbs gives {rate / their_rate:.1f} times that"
        )

    shape = " x ".join(map(str, [*ours["sigma2"].shape, len(jg.summary(idata))]))
    seconds, their_seconds = (
        median(timed(lambda f=f: f(idata))[1] for _ in range(REPEATS)) for f in (jg.summary, az.summary)
    )
    print(f"Summary of {shape} draws: {seconds:.2f} s, {seconds / their_seconds:.2f} of ArviZ's {their_seconds:.1f} s")


if __name__ == "__main__":
    main()
