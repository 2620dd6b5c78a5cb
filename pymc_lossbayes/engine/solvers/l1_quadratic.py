"""Exact minimisation of a convex quadratic plus an L1 penalty, within bounds.

This is the inner step of a proximal Newton method. An active-set method frees the variables that
most violate the optimality conditions, takes a Newton step in the free ones, and fixes any that
reach zero or a bound on the way.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def minimise_l1_quadratic(
    hessian: ArrayLike,
    gradient: ArrayLike,
    start: ArrayLike,
    penalty: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Minimise ``gradient @ d + d @ hessian @ d / 2 + penalty @ abs(x)``, with ``d = x - start``.

    Parameters
    ----------
    hessian : array of shape (draws, p, p)
        Symmetric and positive semi-definite.
    gradient, start : arrays of shape (draws, p)
    penalty : array of shape (p,)
        Not negative.
    lower, upper : arrays of shape (p,)
        Bounds on x. They may be infinite.

    Returns
    -------
    x : ndarray of shape (draws, p)
        With exact zeros and exact bounds. NaN where the draw was not solved.
    solved : ndarray of shape (draws,)
        Whether the optimality conditions hold. False if the problem is unbounded, or if the
        draw's arrays are not finite.
    """
    from pymc_lossbayes.engine.solvers.active_set import solve_quadratics

    arrays = [np.asarray(a, np.float64) for a in (hessian, gradient, start, penalty, lower, upper)]
    hessian, gradient, start, penalty, lower, upper = arrays
    shapes = [array.shape for array in arrays]
    row = start.shape[1:]
    if start.ndim != 2 or shapes != [start.shape + row, start.shape, start.shape, row, row, row]:
        raise ValueError(
            "hessian must have shape (draws, p, p), gradient and start (draws, p), and penalty, "
            f"lower and upper (p,); got {shapes}."
        )
    if not (np.isfinite(penalty) & (penalty >= 0)).all():
        raise ValueError(f"penalty must be finite and not negative; got {penalty}.")
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError(f"No number lies between lower and upper; got {lower} and {upper}.")

    solved = np.isfinite(hessian).all(axis=(1, 2)) & np.isfinite([gradient, start]).all(axis=(0, 2))
    points = np.ascontiguousarray(start.clip(lower, upper))
    solve_quadratics(*map(np.ascontiguousarray, arrays), points, solved)
    points[~solved] = np.nan
    return points, solved
