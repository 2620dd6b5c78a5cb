"""The loss of one entry as a small formula, which is differentiated and run without compiling."""
