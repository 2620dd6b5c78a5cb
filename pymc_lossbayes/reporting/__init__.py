"""Tables and plots of results. Matplotlib is imported only when a plot is made."""

from pymc_lossbayes.reporting.band import plot_band
from pymc_lossbayes.reporting.calibration import plot_calibration
from pymc_lossbayes.reporting.comparison import compare
from pymc_lossbayes.reporting.posteriors import plot_posteriors
from pymc_lossbayes.reporting.tables import summary
from pymc_lossbayes.reporting.validity import plot_validity

__all__ = [
    "compare",
    "plot_band",
    "plot_calibration",
    "plot_posteriors",
    "plot_validity",
    "summary",
]
