"""Time R's fitters on given arrays, on one thread.

The clock is R's CPU time around the fits alone, after a warm-up: starting R, loading the package
and reading the data are not counted.
"""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

_HARNESS = """
suppressMessages(library({package}))
load_array <- function(name, rows, size) matrix(readBin(name, "double", size), nrow = rows)
{inputs}
run <- function(draws) {{ {body} }}
invisible(run(2))
clock <- system.time(result <- run({draws}))
writeBin(c(clock[["user.self"]] + clock[["sys.self"]], as.double(result)), "result")
"""


class Timing(NamedTuple):
    """CPU seconds per draw, and each draw's coefficients."""

    seconds: float
    coefficients: NDArray[np.float64]


class LassoTiming(NamedTuple):
    """CPU seconds per draw, and each draw's fit (intercept first), chosen λ and CV curve."""

    seconds: float
    coefficients: NDArray[np.float64]
    penalty: NDArray[np.float64]
    errors: NDArray[np.float64]


@functools.cache
def missing(package: str) -> str | None:
    """Say why an R package cannot be timed, or return None if it can."""
    if shutil.which("Rscript") is None:
        return "R is not installed"
    probe = subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True)
    return f"the R package {package} is not installed" if probe.returncode else None


def time_rq_fn(design: NDArray, target: NDArray, weights: NDArray, *, q: float = 0.5) -> Timing:
    """Time a loop of ``rq.wfit(method="fn")`` over the rows of ``weights``."""
    body = """sapply(seq_len(draws), function(draw)
        rq.wfit(x, y[, 1], q[1], w[, min(draw, ncol(w))], method = "fn")$coefficients)"""
    # The interior-point method stops at an absolute gap, so it is given weights of mean one.
    scaled = weights / weights.mean(axis=1, keepdims=True)
    return Timing(*_run("quantreg", body, len(weights), x=design, y=target, w=scaled.T, q=q))


def time_boot_rq_pwxy(design: NDArray, target: NDArray, draws: int, *, q: float = 0.5) -> Timing:
    """Time the ``pwxy`` method of ``boot.rq``, with the unweighted fit that it starts from.

    It draws its own exponential weights, so its fits compare with others only in distribution.
    """
    # boot.rq does not pass R on to this method, and always makes 200 draws: call it directly.
    body = """set.seed(1)
        start <- rq.fit(x, y[, 1], q[1], method = "fn")$coefficients
        t(boot.rq.pwxy(x, y[, 1], q[1], start, R = draws)$B)"""
    return Timing(*_run("quantreg", body, draws, x=design, y=target, q=q))


def time_coxph(
    design: NDArray, times: NDArray, event: NDArray, weights: NDArray, start: NDArray
) -> Timing:
    """Time a loop of ``coxph.fit`` over the rows of ``weights``, each fit from ``start``."""
    body = """outcome <- Surv(times[, 1], event[, 1])
        control <- coxph.control(eps = 1e-8)
        sapply(seq_len(draws), function(draw) coxph.fit(x, outcome, NULL, NULL, start[, 1], control,
            w[, draw], "efron", NULL, resid = FALSE)$coefficients)"""
    arrays = {"x": design, "times": times, "event": event, "w": weights.T, "start": start}
    return Timing(*_run("survival", body, len(weights), **arrays))


def time_cv_glmnet(
    design: NDArray, labels: NDArray, weights: NDArray, folds: NDArray, penalties: NDArray
) -> LassoTiming:
    """Time a logistic ``cv.glmnet``, scored by squared error, for each row of ``weights``.

    ``folds`` is (n,) or (draws, n), and the grid ``penalties`` is (grid,) or (draws, grid).
    """
    body = """sapply(seq_len(draws), function(draw) {
        draw <- min(draw, ncol(w))
        fit <- cv.glmnet(x, y[, 1], weights = w[, draw], lambda = grid[, draw],
                         foldid = folds[, draw], family = "binomial", type.measure = "mse")
        # glmnet adds up the squared errors of both classes, which doubles them.
        c(fit$lambda.min, fit$cvm[seq_len(nrow(grid))] / 2, as.double(coef(fit, s = "lambda.min")))
    })"""
    draws, size = len(weights), penalties.shape[-1]
    numbered = [
        np.unique(row, return_inverse=True)[1] + 1 for row in np.broadcast_to(folds, weights.shape)
    ]
    seconds, fits = _run(
        "glmnet",
        body,
        draws,
        x=design,
        y=labels,
        w=weights.T,
        folds=np.transpose(numbered),
        grid=np.broadcast_to(penalties, (draws, size)).T,
    )
    return LassoTiming(seconds, fits[:, size + 1 :], fits[:, 0], fits[:, 1 : size + 1])


_CLM = """fit <- clm.fit(factor(y[, 1]), cbind(`(Intercept)` = 1, x), weights = weight, link = "{}",
                       start = start[, 1], control = list(gradTol = 1e-5, convergence = "silent"))
    fit$coefficients"""
#: The package, its fitter, and the code of one fit. Tolerances are as loose as accuracy allows.
LIKELIHOODS = {
    "clm_logit": ("ordinal", "clm.fit", _CLM.format("logit")),
    "clm_probit": ("ordinal", "clm.fit", _CLM.format("probit")),
    "zeroinfl": (
        "pscl",
        "zeroinfl",
        """first <- list(count = head(start[, 1], -1), zero = -qlogis(tail(start[, 1], 1)))
        fit <- zeroinfl(y[, 1] ~ x - 1 | 1, weights = weight, start = first, reltol = 1e-16)
        c(fit$coefficients$count, plogis(-fit$coefficients$zero))""",
    ),
    "glm.nb": (
        "MASS",
        "glm.nb",
        """fit <- glm.nb(y[, 1] ~ x - 1, weights = weight, start = head(start[, 1], -1),
                      init.theta = tail(start[, 1], 1), control = glm.control(epsilon = 1e-12))
        c(fit$coefficients, fit$theta)""",
    ),
}


def time_likelihood(
    fitter: str, design: NDArray, outcome: NDArray, weights: NDArray, start: NDArray
) -> Timing:
    """Time a loop of one of `LIKELIHOODS` over the rows of ``weights``, each fit from ``start``."""
    package, _, fit = LIKELIHOODS[fitter]
    body = f"""colnames(x) <- paste0("x", seq_len(ncol(x)))
        sapply(seq_len(draws), function(draw) {{ weight <- w[, draw]; {fit} }})"""
    return Timing(*_run(package, body, len(weights), x=design, y=outcome, w=weights.T, start=start))


def _run(package: str, body: str, draws: int, **arrays: ArrayLike) -> tuple[float, NDArray]:
    """Time R code that sees the arrays as matrices and returns one column per draw."""
    if reason := missing(package):
        raise RuntimeError(f"Cannot time {package}: {reason}.")
    with tempfile.TemporaryDirectory() as folder:
        inputs = []
        for name, values in arrays.items():
            array = np.atleast_1d(np.asarray(values, dtype=np.float64))
            array.ravel(order="F").tofile(Path(folder, name))
            inputs.append(f'{name} <- load_array("{name}", {len(array)}, {array.size})')
        script = _HARNESS.format(package=package, inputs="\n".join(inputs), body=body, draws=draws)
        Path(folder, "peer.R").write_text(script)
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        process = subprocess.run(
            ["Rscript", "peer.R"], cwd=folder, env=one_thread, capture_output=True, text=True
        )
        if process.returncode:
            raise RuntimeError(f"R failed while timing {package}:\n{process.stderr}")
        result = np.fromfile(Path(folder, "result"))
    return float(result[0]) / draws, result[1:].reshape(draws, -1)
