"""Choose η, and adjust a posterior to a reference."""

from pymc_lossbayes.calibration.adjust import adjust_posterior
from pymc_lossbayes.calibration.calibrate import calibrate_eta
from pymc_lossbayes.calibration.result import Calibration

__all__ = ["Calibration", "adjust_posterior", "calibrate_eta"]
