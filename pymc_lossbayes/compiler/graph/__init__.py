"""Tools that evaluate, rebuild and compile PyTensor graphs, or turn them into scalar formulas."""
