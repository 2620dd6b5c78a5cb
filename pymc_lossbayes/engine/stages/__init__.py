"""One minimisation: its target, its unweighted fit, and the solvers for a batch of draws."""
