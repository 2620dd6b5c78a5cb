"""A PyMC or Bambi model, read once: its terms, parameters, rows and base measure."""
