"""Median regression: the Dirichlet-process posterior against two calibrated Gibbs posteriors.

A row returns `measures.posterior_record` of both coefficients, with the prefixes of `TRUTHS`.
"""

from functools import partial

import pandas as pd

from . import generators, published
from .command import main
from .measures import Average, Coverage
from .study import Study

TRUTHS = {"intercept_": 2.0, "slope_": 1.0}


def _length(records: pd.DataFrame, prefix: str) -> pd.Series:
    return 100 * (records[f"{prefix}upper"] - records[f"{prefix}lower"])


STUDY = Study(
    name="quantile_regression",
    title="Quantile regression",
    settings=[{"n": 200}],
    simulate=generators.quantile_regression,
    simulate_as_authors=partial(generators.quantile_regression, authors_code=True),
    rows={},
    measures={
        "Intercept: coverage, %": Coverage({"intercept_": TRUTHS["intercept_"]}),
        "Slope: coverage, %": Coverage({"slope_": TRUTHS["slope_"]}),
        # The paper does not define it. Its figures fit "both marginal intervals cover": each
        # is within 0.2 of 100 less the two rates of missing.
        "Joint coverage, %": Coverage(TRUTHS),
        "Intercept: length × 100": Average(partial(_length, prefix="intercept_"), decimals=1),
        "Slope: length × 100": Average(partial(_length, prefix="slope_"), decimals=1),
    },
    published=published.QUANTILE_REGRESSION,
)

if __name__ == "__main__":
    main(STUDY)
