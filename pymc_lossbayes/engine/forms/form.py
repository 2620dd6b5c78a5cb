"""What every form offers. A form is a summand as numbers, given some coordinates of θ."""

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

    A form without designs keeps the defaults below, which claim no structure.
    """

    #: None for a prior or a penalty, which is not weighted.
    n_rows: int | None
    free: NDArray
    scale: float
    #: The number of its entries.
    size: int
    #: The number of roots of a row's curvature.
    n_roots: int
    #: One item for each place at which it changes from one piece to another.
    kinks: Sized
    #: Whether it holds something at which it may jump.
    has_steps: bool
    #: Whether it reads no parameter but the free ones.
    is_static: bool

    #: Whether it is our own formula of linear predictors, and not PyTensor's graph.
    has_designs: bool = False
    #: Whether a free coordinate moves more than a guard of its support.
    moves: bool = True
    #: Whether the Hessian is the same everywhere.
    is_quadratic: bool = False
    #: Whether a draw's own Hessian costs about as little as its gradient.
    is_narrow: bool = False
    #: Whether it is linear between kinks that are themselves linear.
    is_piecewise_linear: bool = False

    def parts(self, theta: NDArray, batch: Batch, widths: NDArray | None = None) -> Sequence[Part]:
        """What a solver evaluates for a batch, with each kink smoothed over its width."""

    def distances(self, theta: NDArray) -> list[NDArray]:
        """At one θ, the values that are 0 on each kink."""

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

        It is never negative, and leaves out a coupling of two predictors that averages out.
        """

    def uncompiled(self) -> "Form":
        """The same form for a few evaluations, which are not worth the wait for a compiler."""
        return self

    def squared_predictors(self, theta: NDArray, batch: Batch) -> Sequence[Part]:
        """The sum of the squared predictors, whose Hessian is the designs' Gram matrix."""
        return []

    def squared_residuals(self, theta: NDArray, batch: Batch) -> Sequence[Part]:
        """Least squares of its residuals, if it has any."""
        return []

    def curves_upward(self, theta: NDArray) -> bool:
        """Whether it is plainly convex at θ."""
        return False

    def kinked_coordinates(self) -> list[NDArray]:
        """The coordinates of the predictors in which some kink is linear."""
        return []

    def check_rows(self, theta: NDArray, batch: Batch) -> list[tuple[CheckRows, NDArray]] | None:
        """Each part as weighted check losses, or None unless each entry is one of those."""
        return None
