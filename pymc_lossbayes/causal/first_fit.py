"""The unweighted logistic fit, which the checks and the splines need before there is a model."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray


class LogisticFit(NamedTuple):
    """A minimum of the logistic loss plus a ridge."""

    coefficients: NDArray
    loss: float
    logits: NDArray
    hessian: NDArray
    converged: bool


def fit_logistic(design: NDArray, labels: NDArray, penalty: NDArray, start: NDArray) -> LogisticFit:
    """Newton's method, with ``penalty · coefficients² / 2`` added to the summed loss.

    The unpenalised columns should be orthogonal. Under separation, some logits end beyond ±30.
    """

    def loss(at: NDArray) -> float:
        return np.logaddexp(0, (1 - 2 * labels) * (design @ at)).sum() + penalty @ at**2 / 2

    point, value = start, loss(start)
    for _ in range(200):
        scores = scipy.special.expit(logits := design @ point)
        gradient = (scores - labels) @ design + penalty * point
        hessian = design.T * (scores * (1 - scores)) @ design + np.diag(penalty)
        step = np.linalg.lstsq(hessian, gradient, rcond=1e-15)[0]
        if step @ gradient < 1e-16:
            return LogisticFit(point, value, logits, hessian, True)
        while (reached := loss(point - step)) > value * (1 + 1e-12):
            step /= 2
        point, value = point - step, reached
    return LogisticFit(point, value, design @ point, hessian, False)
