"""Convert a data frame and its formulas to arrays."""
