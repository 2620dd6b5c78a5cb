"""From a PyMC model to a Problem: its parameters, its terms, and a solver for each stage."""
