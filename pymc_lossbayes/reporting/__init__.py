"""Plots, drawn with Matplotlib, which is imported only when one is made."""

from pymc_lossbayes.reporting.calibration import plot_calibration
from pymc_lossbayes.reporting.posteriors import plot_posteriors
from pymc_lossbayes.reporting.validity import plot_validity

__all__ = ["plot_calibration", "plot_posteriors", "plot_validity"]
