"""The log and the warnings of an analysis."""

import inspect
import logging
import warnings

log = logging.getLogger("pymc.lossbayes")


def warn(message: str) -> None:
    """Warn at the user's own call, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("pymc_lossbayes."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
