"""The package's log and its warnings."""

import inspect
import logging
import warnings

# A child of PyMC's logger, so that it is shown and silenced with PyMC's own messages.
log = logging.getLogger("pymc.lossbayes")


def warn(message: str) -> None:
    """Warn at the user's own call, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("pymc_lossbayes."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
