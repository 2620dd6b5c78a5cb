"""Fit a PyMC model under many sets of weights at once."""
