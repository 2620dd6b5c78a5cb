"""A term as numbers: formulas of linear predictors where it has them, or else a compiled graph."""
