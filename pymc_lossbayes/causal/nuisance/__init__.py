"""Nuisance models: the models of the treatment and the outcome that an effect estimate needs."""
