"""Batched minimisers. They work on arrays and know nothing of PyMC."""
