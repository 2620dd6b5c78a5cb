"""From a Problem to results: chunks, seeds, workers, and InferenceData."""
