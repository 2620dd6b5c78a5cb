"""Loss-based Bayesian inference for PyMC."""
