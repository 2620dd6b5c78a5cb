"""Recognise a piecewise-linear loss, however it was written, and give it one standard form."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.elementwise.calculus import derivative, interior, joints
from pymc_lossbayes.elementwise.expression import ZERO, Expression, Level
from pymc_lossbayes.forms.affine import AffineForm
from pymc_lossbayes.forms.row_sums import AffinePart
from pymc_lossbayes.forms.summand import Form


class CheckRows(NamedTuple):
    """Up to a constant, the loss ``above · max(r, 0) + below · max(−r, 0)`` of each entry.

    ``r = target − design @ θ``. Each field may have a leading axis of draws.
    """

    design: NDArray
    target: NDArray
    above: NDArray
    below: NDArray


class L1Penalty(NamedTuple):
    """Up to a constant, ``Σⱼ penaltyⱼ · |θ[columnsⱼ] − centreⱼ|``."""

    columns: NDArray
    penalty: NDArray
    centre: NDArray


def is_piecewise_linear(form: Form) -> bool:
    """Whether a form is linear between joints that are themselves linear."""
    return (
        isinstance(form, AffineForm)
        and all(item is ZERO for item in form.second_derivatives)
        and all(is_linear(gap, form.leaves) for gap in form.joints)
    )


def is_linear(formula: Expression, predictors: list[Expression]) -> bool:
    """Whether a formula is affine in the predictors."""
    slopes = (derivative(formula, predictor) for predictor in predictors)
    return not joints(formula) and all(slope.level < Level.FREE for slope in slopes)


def check_rows(form: AffineForm, theta: NDArray, batch: Batch) -> list[CheckRows] | None:
    """The standard form of each part, or None unless each entry is convex with a single kink."""
    found = []
    for part, matrices in zip(form.parts(theta, batch), form.matrices(batch), strict=True):
        with np.errstate(all="ignore"):
            kink = _kink(part, form.joints or [interior(form.formula)])
        if kink is None:
            return None
        target, normal, above, below = kink
        shapes = [part.weights.shape[1:], *(item.shape for item in (target, above, below))]
        row_shape = np.broadcast_shapes(*shapes)
        shape = np.broadcast_shapes(
            shapes[0],
            *(item.shape for item in normal),
            *(x[..., 0, :].shape for x in matrices.values()),
        )
        design = np.zeros((*shape, len(form.free)))
        for (leaf, matrix), slope in zip(matrices.items(), normal, strict=True):
            columns = np.searchsorted(form.free, form.columns(leaf))
            design[..., columns] -= slope[..., None] * matrix.swapaxes(-1, -2)
        rows = (
            np.broadcast_to(x, row_shape) for x in (target, above * form.scale, below * form.scale)
        )
        found.append(CheckRows(design, *rows))
    return found


def l1_penalty(form: Form, theta: NDArray, batch: Batch) -> L1Penalty | None:
    """A prior or a penalty as an L1 penalty, if each of its entries is that of one coordinate."""
    if not isinstance(form, AffineForm) or form.n_rows is not None or not form.is_static:
        return None
    if not (
        form.joints and is_piecewise_linear(form) and (found := check_rows(form, theta, batch))
    ):
        return None
    design, target, above, below = found[0]
    rows, columns = np.nonzero(design * (above != 0)[:, None])
    one_each = len(set(rows)) == len(set(columns)) == len(rows)
    if not (one_each and np.allclose(above, below, rtol=1e-12, atol=0)):
        return None
    slopes = design[rows, columns]
    return L1Penalty(columns, np.abs(slopes) * above[rows], target[rows] / slopes + 0.0)


def _kink(part: AffinePart, gaps: list[Expression]) -> tuple | None:
    """The first joint as ``offset + normal · predictors``, and the slopes on its two sides."""
    leaves, formula = list(part.designs), interior(part.formula)

    def line(gap: Expression, at: list[NDArray]) -> list[NDArray]:
        wanted = [gap, *(derivative(gap, leaf) for leaf in leaves)]
        return [np.asarray(x) for x in part.at(wanted, dict(zip(leaves, at, strict=True)))]

    def along(vector: list[NDArray]) -> NDArray | None:
        """The multiple of the normal that a vector is, if it is one."""
        multiple = sum(x * y for x, y in zip(vector, normal, strict=True)) * inverse
        pairs = zip(vector, normal, strict=True)
        parallel = all(_equal(x, multiple * y, np.abs(x)) for x, y in pairs)
        return np.asarray(multiple) if parallel else None

    origin = [np.zeros(())] * len(leaves)
    offset, *normal = line(gaps[0], origin)
    inverse = 1 / np.asarray(sum(item**2 for item in normal))
    inverse = np.where(np.isfinite(inverse), inverse, 0.0)
    for gap in gaps[1:]:
        other, *slopes = line(gap, origin)
        multiple = along(slopes)
        if multiple is None or not _equal(
            other * (multiple != 0), multiple * offset, np.abs(other)
        ):
            return None

    reach, sides, values = np.where(offset == 0, 1.0, np.abs(offset)), [], []
    for side in (1, -1):
        value, *slopes = line(
            formula, [item * inverse * (side * reach - offset) for item in normal]
        )
        if (slope := along(slopes)) is None:
            return None
        sides.append(side * slope)
        values.append((value, side * slope * reach))
    (high, rise), (low, fall) = values
    continuous = _equal(high - rise, low - fall, abs(high) + abs(low) + abs(rise) + abs(fall))
    return (offset, normal, *sides) if continuous and (sides[0] + sides[1] >= 0).all() else None


def _equal(left: NDArray, right: NDArray, scale: NDArray) -> bool:
    return bool((np.abs(left - right) <= 1e-10 * scale).all())
