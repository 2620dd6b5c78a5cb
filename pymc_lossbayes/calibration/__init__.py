"""Calibration of the Gibbs posterior's learning rate η."""

from pymc_lossbayes.calibration.calibrate import calibrate_eta
from pymc_lossbayes.calibration.result import Calibration

__all__ = ["Calibration", "calibrate_eta"]
