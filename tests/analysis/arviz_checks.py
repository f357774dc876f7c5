"""The predictive checks of whichever ArviZ is installed."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np

IS_OLD = az.__version__.startswith("0.")


def loo_pit(idata):
    (response,) = idata["observed_data"].data_vars
    return np.asarray(az.loo_pit(idata, y=response) if IS_OLD else az.loo_pit(idata)[response])


def run_checks(idata):
    assert np.all((loo_pit(idata) >= 0) & (loo_pit(idata) <= 1 + 1e-9))
    assert np.isfinite(az.loo(idata).se)
    plots = ("plot_ppc", "plot_bpv") if IS_OLD else ("plot_ppc_dist", "plot_ppc_pit", "plot_ppc_tstat", "plot_loo_pit")
    for plot in plots:
        getattr(az, plot)(idata)
        assert any(axes.lines for axes in plt.gcf().axes)
        plt.close("all")
