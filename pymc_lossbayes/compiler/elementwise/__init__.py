"""Scalar formulas for one entry of a loss, differentiated and run without PyTensor's compiler."""
