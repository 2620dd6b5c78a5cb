"""Loss-based Bayesian inference for PyMC."""

from pymc_lossbayes import causal, datasets, losses, statistics
from pymc_lossbayes._messages import CoverageWarning
from pymc_lossbayes._version import __version__ as __version__
from pymc_lossbayes.calibration import Calibration, calibrate_eta
from pymc_lossbayes.reporting import (
    compare,
    plot_band,
    plot_calibration,
    plot_posteriors,
    plot_validity,
    summary,
)
from pymc_lossbayes.robust.adjust import adjust_posterior
from pymc_lossbayes.robust.log_likelihood import compute_log_likelihood
from pymc_lossbayes.robust.robustify import robustify
from pymc_lossbayes.robust.weighted_model import weight_model
from pymc_lossbayes.sampling.bootstrap import bootstrap
from pymc_lossbayes.sampling.minimum import find_minimum, sandwich_cov
from pymc_lossbayes.sampling.sample import sample_dp
from pymc_lossbayes.terms.cox import CoxLikelihood
from pymc_lossbayes.terms.estimating_equation import EstimatingEquation
from pymc_lossbayes.terms.expectation import Expectation
from pymc_lossbayes.terms.loss_likelihood import LossLikelihood, set_eta
from pymc_lossbayes.terms.statistic import Statistic
from pymc_lossbayes.terms.truncated_dp import TruncatedDP
from pymc_lossbayes.validity import ValidityReport, check_validity

__all__ = [
    "Calibration",
    "CoverageWarning",
    "CoxLikelihood",
    "EstimatingEquation",
    "Expectation",
    "LossLikelihood",
    "Statistic",
    "TruncatedDP",
    "ValidityReport",
    "adjust_posterior",
    "bootstrap",
    "calibrate_eta",
    "causal",
    "check_validity",
    "compare",
    "compute_log_likelihood",
    "datasets",
    "find_minimum",
    "losses",
    "plot_band",
    "plot_calibration",
    "plot_posteriors",
    "plot_validity",
    "robustify",
    "sample_dp",
    "sandwich_cov",
    "set_eta",
    "statistics",
    "summary",
    "weight_model",
]
