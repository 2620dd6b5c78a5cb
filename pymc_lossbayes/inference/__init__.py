"""Covariances, degrees of freedom and small-sample corrections, on plain arrays."""
