"""Treatment effects from a data frame, with their diagnostics."""

from pymc_lossbayes.causal.augmented import aipw
from pymc_lossbayes.causal.diagnostics import balance, plot_balance, plot_overlap
from pymc_lossbayes.causal.regression import ps_regression
from pymc_lossbayes.causal.weighting import ipw

__all__ = ["aipw", "balance", "ipw", "plot_balance", "plot_overlap", "ps_regression"]
