"""Run an estimator under random weights, in seeded chunks, and build the InferenceData."""
