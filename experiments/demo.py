"""Fit growth curves to the rats' weights, print the summary, and save an ArviZ figure."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt

import jgibbs as jg


def main(figure: Path = Path("output/rats.png")) -> None:
    rats = jg.datasets.rats()
    idata = jg.sample(0, jg.models.growth_curves(rats["weight"], rats["day"], rats["rat"]))
    attrs = idata["posterior"].attrs
    print(f"{attrs['chains']} chains of {attrs['sweeps']} sweeps, started by {attrs['starts']}.\n")
    print(jg.summary(idata, ["mu", "Sigma", "sigma2"]).round(3).to_string())

    # A trace plot draws every chain that it is given.
    az.plot_trace(idata.isel(chain=slice(4), missing_dims="ignore"), var_names=["mu", "sigma2"])
    figure.parent.mkdir(exist_ok=True)
    plt.savefig(figure, dpi=100, bbox_inches="tight")
    print(f"\nSaved the traces of four chains as {figure}.")


if __name__ == "__main__":
    main()
