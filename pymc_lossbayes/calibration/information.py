"""The η that matches the trace of the information (Lyddon, Holmes and Walker 2019)."""

import numpy as np
import pandas as pd

from pymc_lossbayes.calibration.limit import limit
from pymc_lossbayes.calibration.search import Choice, Setting


def information(setting: Setting) -> Choice:
    """``tr(J I⁻¹ J) / tr(J)``. It depends on the parameters' units."""
    whitener, sandwich = limit(setting, "information")
    eta = float(np.trace(whitener @ np.linalg.solve(sandwich, whitener.T)) / (whitener**2).sum())
    return Choice(eta, pd.DataFrame({"eta": [eta]}))
