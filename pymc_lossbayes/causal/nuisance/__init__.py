"""Models of the treatment or the outcome, on the way to an effect."""
