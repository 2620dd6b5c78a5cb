"""Turn PyTensor graphs into fast code without waiting for PyTensor's own compiler."""
