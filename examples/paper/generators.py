"""The data of the paper's studies. The outcome is ``y`` and the treatment is ``d``.

Where the authors' code departs from their text, ``authors_code=True`` follows the code.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

# The coefficients of d, u1, x2 and x4 in the outcome of Example 1.
EXAMPLE1_COEFFICIENTS = (1.0, -1.0, -1.0, -1.0)

# The intercept and slopes of the score in each scenario of the extreme-score study.
EXTREME_SCORE_COEFFICIENTS = {
    "A": (0.0, 0.3, 0.8, 0.3, 0.8),
    "B": (0.5, 0.5, 0.75, 1.0, 1.0),
    "C": (0.0, 0.45, 0.9, 1.35, 1.8),
}


def validity(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Example 1 with outcome coefficients from their prior, of variance 10,000.

    The effect that was drawn is in ``attrs["effect"]``.
    """
    coefficients = rng.normal(EXAMPLE1_COEFFICIENTS, 100.0)
    data = example1(rng, n, coefficients=tuple(coefficients))
    data.attrs["effect"] = float(coefficients[0])
    return data


def quantile_regression(
    rng: np.random.Generator, n: int, *, authors_code: bool = False
) -> pd.DataFrame:
    """A line with intercept 2 and slope 1, and a skewed covariate ``x``."""
    degrees_of_freedom, noise_sd = (2, 2.0) if authors_code else (4, 1.0)
    x = rng.chisquare(degrees_of_freedom, n) - 2
    return pd.DataFrame({"x": x, "y": rng.normal(2 + x, noise_sd)})


def example1(
    rng: np.random.Generator, n: int, *, coefficients: tuple[float, ...] = EXAMPLE1_COEFFICIENTS
) -> pd.DataFrame:
    """An effect of 1, confounded by ``u1``, which a wrong model replaces by ``x1``."""
    x = rng.normal(size=(n, 4))
    x1, x2, x3, x4 = x.T
    u1 = np.abs(x1) / np.sqrt(1 - 2 / np.pi)
    d = rng.binomial(1, expit(0.4 * u1 + 0.4 * x2 + 0.8 * x3))
    y = rng.normal(np.column_stack([d, u1, x2, x4]) @ coefficients)
    return _frame(x, u1=u1, d=d, y=y)


def example2(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """An effect of 1, with 20 correlated covariates that interact.

    ``true_score`` is no covariate: the authors' code builds its base measure from it.
    """
    # A shared factor gives unit variances and correlations of 0.1.
    x = np.sqrt(0.9) * rng.normal(size=(n, 20)) + np.sqrt(0.1) * rng.normal(size=(n, 1))
    x1, x2, x3, x4, x5, _, x7 = x.T[:7]
    score = expit(0.45 * x1 + 0.9 * x2 - 0.4 * x5 + 1.3 * x2 * x5 + 1.8 * x1 * x2)
    d = rng.binomial(1, score)
    linear = 0.5 * x1 + x3 - 0.1 * x4 - 0.2 * x7
    y = rng.normal(d + linear + 1.5 * x3 * x4 + 0.6 * x7**2 + 1.2 * x1 * x3)
    return _frame(x, true_score=score, d=d, y=y)


def example3(rng: np.random.Generator, n: int, *, authors_code: bool = False) -> pd.DataFrame:
    """An effect of 1 + 2 ``x1``, which is 3 on average."""
    means, intercept = ((1, 1, -1, -1), 0) if authors_code else ((1, -0.5, 1, -0.5), 10)
    x = rng.normal(means, size=(n, 4))
    x1, x2, x3, x4 = x.T
    d = rng.binomial(1, expit(x @ (0.3, 0.9, -1.25, 1.5)))
    untreated = intercept + x.sum(axis=1) + 0.25 * x1**2 + 0.75 * x2 * x4 + 0.75 * x3 * x4
    return _frame(x, d=d, y=rng.normal(untreated + d * (1 + 2 * x1)))


def extreme_scores(rng: np.random.Generator, n: int, scenario: str) -> pd.DataFrame:
    """No effect, and scores that crowd towards 0 from scenario A to scenario C."""
    intercept, *slopes = EXTREME_SCORE_COEFFICIENTS[scenario]
    x = rng.normal((1, 1, -1, -1), size=(n, 4))
    d = rng.binomial(1, expit(intercept + x @ slopes))
    return _frame(x, d=d, y=rng.normal(0.25 * x.sum(axis=1) + 1.5 * x[:, 2] * x[:, 3]))


def _frame(x: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({f"x{j}": column for j, column in enumerate(x.T, start=1)} | columns)
