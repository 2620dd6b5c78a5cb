"""The η at which the loss ratio has the mean of a likelihood ratio."""

import numpy as np
import pandas as pd

from pymc_lossbayes.calibration.limit import limit
from pymc_lossbayes.calibration.search import Choice, Setting


def magnitude(setting: Setting) -> Choice:
    """``p / tr(J⁻¹ I)``."""
    sandwich = limit(setting, "magnitude").sandwich
    eta = float(len(sandwich) / np.trace(sandwich))
    return Choice(eta, pd.DataFrame({"eta": [eta]}))
