"""How often 95% intervals cover, by simulation through the public functions."""
