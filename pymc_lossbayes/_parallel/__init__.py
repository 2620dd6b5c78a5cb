"""Run one job on many tasks: here, in processes of our own, or on the user's executor."""

from pymc_lossbayes._parallel.blas import single_threaded
from pymc_lossbayes._parallel.runner import check_workers, run_tasks

__all__ = ["check_workers", "run_tasks", "single_threaded"]
