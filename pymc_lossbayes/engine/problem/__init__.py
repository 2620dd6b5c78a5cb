"""A model as weighted minimisations: first described, and then fitted."""
