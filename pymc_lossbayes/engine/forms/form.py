"""The interface of a form, which evaluates a summand numerically given some coordinates of θ."""

from collections.abc import Sequence, Sized
from typing import NamedTuple, Protocol

from numpy.typing import NDArray

from pymc_lossbayes.engine.solvers.objective import Part
from pymc_lossbayes.weights.batch import Batch


class CheckRows(NamedTuple):
    """Up to a constant, the loss ``above · max(r, 0) + below · max(−r, 0)`` of each entry.

    ``r = response − design @ θ``. Each field may have a leading axis of draws.
    """

    design: NDArray
    response: NDArray
    above: NDArray
    below: NDArray


class Form(Protocol):
    """A summand as a function of the `free` coordinates. θ always holds all coordinates.

    A form without designs keeps the defaults below, which assume no special structure.
    """

    #: None for a prior or a penalty, which is not weighted.
    n_rows: int | None
    free: NDArray
    scale: float
    #: The number of its entries.
    size: int
    #: The number of rows in the square root of one data row's Hessian. See `curvature_roots`.
    n_roots: int
    #: One item for each place at which it changes from one piece to another.
    kinks: Sized
    #: Whether it contains an operation that may be discontinuous.
    has_steps: bool
    #: Whether it depends only on the free parameters.
    is_static: bool

    #: Whether it is our own formula of linear predictors, and not PyTensor's graph.
    has_designs: bool = False
    #: Whether a free coordinate affects more than a check of the support.
    moves: bool = True
    #: Whether the Hessian is the same everywhere.
    is_quadratic: bool = False
    #: Whether a draw's own Hessian costs about as little as its gradient.
    is_narrow: bool = False
    #: Whether it is linear between kinks that are themselves linear.
    is_piecewise_linear: bool = False

    def parts(self, theta: NDArray, batch: Batch, widths: NDArray | None = None) -> Sequence[Part]:
        """Return the parts that a solver evaluates, with each kink smoothed over its width."""

    def distances(self, theta: NDArray) -> list[NDArray]:
        """Return the signed distances to each kink at one θ."""

    def values(self, theta: NDArray) -> NDArray:
        """The entries without the scale, of shape (draws, rows, entries in a row)."""

    def mean(self, theta: NDArray, batch: Batch) -> NDArray:
        """The weighted mean of the rows and the atoms, of shape (draws, entries in a row)."""

    def scores(self, theta: NDArray, basis: NDArray) -> NDArray:
        """(rows, axes): the slope of each row's entries, without the scale, at one θ.

        The axes are the columns of `basis`, (free, axes), and are about a posterior sd long.
        """

    def curvature_roots(self, theta: NDArray, basis: NDArray, widths: NDArray | None) -> NDArray:
        """(rows, n_roots, axes): F, where FᵀF is about each row's Hessian, without the scale.

        FᵀF is positive semi-definite, and omits cross terms of two predictors that average to 0.
        """

    def uncompiled(self) -> "Form":
        """Return a version that skips compilation, for when only a few evaluations are needed."""
        return self

    def squared_predictors(self, theta: NDArray, batch: Batch) -> Sequence[Part]:
        """The sum of the squared predictors, whose Hessian is the designs' Gram matrix."""
        return []

    def squared_residuals(self, theta: NDArray, batch: Batch) -> Sequence[Part]:
        """Return the sum of its squared residuals, if it has any."""
        return []

    def curves_upward(self, theta: NDArray) -> bool:
        """Return whether the form is known to be convex at θ."""
        return False

    def kinked_coordinates(self) -> list[NDArray]:
        """The coordinates of the predictors in which some kink is linear."""
        return []

    def check_rows(self, theta: NDArray, batch: Batch) -> list[tuple[CheckRows, NDArray]] | None:
        """Each part as weighted check losses, or None unless each entry is one of those."""
        return None
