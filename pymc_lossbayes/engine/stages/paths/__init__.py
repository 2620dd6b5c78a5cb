"""The ways from a stage's target to a solver, one a file."""
