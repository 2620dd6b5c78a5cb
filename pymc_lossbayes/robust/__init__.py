"""Map draws to a covariance that holds when the model is wrong."""
