"""One weighted fit of a generalised linear model, with a ridge penalty."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.causal.nuisance.model import Response


class GlmFit(NamedTuple):
    """The minimum of a negative log-likelihood plus a ridge penalty."""

    coefficients: NDArray
    loss: float
    means: NDArray
    hessian: NDArray
    converged: bool


def fit_glm(response: Response, design: Any, penalty: NDArray, start: NDArray) -> GlmFit:
    """Fit a GLM by Newton's method, adding ``penalty · coefficients² / 2`` to the summed loss.

    The unpenalised columns should be orthogonal. Under separation, some means end within e⁻³⁰ of
    an end of their range.
    """
    family = response.family
    values = response.values
    weights = response.weights
    # Only a Gaussian response has an arbitrary scale, so only its tolerance is relative.
    tolerance = 1e-16 * (np.mean(values**2) if np.isinf(family.lower) else 1)

    def loss(at: NDArray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return (
                weights @ family.misfit(values, design @ at + response.offset) + penalty @ at**2 / 2
            )

    point = start
    value = loss(start)
    for _ in range(200):
        means = family.mean(design @ point + response.offset)
        gradient = (weights * (means - values)) @ design + penalty * point
        hessian = design.T * (weights * family.variance(means)) @ design + np.diag(penalty)
        step = np.linalg.lstsq(hessian, gradient, rcond=1e-15)[0]
        if step @ gradient < tolerance:
            return GlmFit(point, value, means, hessian, True)
        while not (reached := loss(point - step)) <= value + 1e-12 * abs(value):
            step /= 2
        point = point - step
        value = reached
    return GlmFit(point, value, means, hessian, False)
