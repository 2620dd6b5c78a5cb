"""Describe a model as a sequence of weighted minimisations, and fit it."""
