"""One minimisation: its target, its fit, and the paths by which it solves a batch."""
