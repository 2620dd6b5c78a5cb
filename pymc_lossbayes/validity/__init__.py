"""The Monahan–Boos check: do a posterior's probabilities hold in repeated use?"""

from pymc_lossbayes.validity.check import check_validity
from pymc_lossbayes.validity.report import ValidityReport

__all__ = ["ValidityReport", "check_validity"]
