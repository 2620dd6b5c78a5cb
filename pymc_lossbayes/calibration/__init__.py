"""Choose η, and adjust a posterior to a reference."""

from pymc_lossbayes.calibration.calibrate import calibrate_eta
from pymc_lossbayes.calibration.result import Calibration

__all__ = ["Calibration", "calibrate_eta"]
