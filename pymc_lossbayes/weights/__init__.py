"""Random weights from the posterior of a Dirichlet process, and the jackknife's fixed ones."""

from pymc_lossbayes.weights.jackknife import Jackknife, make_jackknife
from pymc_lossbayes.weights.schemes import Scheme, make_scheme
from pymc_lossbayes.weights.units import Units

__all__ = [
    "Jackknife",
    "Scheme",
    "Units",
    "make_jackknife",
    "make_scheme",
]
