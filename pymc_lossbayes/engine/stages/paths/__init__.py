"""The paths that connect a stage's target to a solver."""
