"""Numerical forms of a term: a formula of linear predictors if possible, else a compiled graph."""
