"""The interface that every solver path implements."""

from typing import Protocol

from numpy.typing import NDArray

from pymc_lossbayes.engine.solvers.objective import Frame, Solution
from pymc_lossbayes.weights.batch import Batch


class Path(Protocol):
    """A solver that has been set up at the unweighted fit of a stage."""

    #: The solver's name in the result's attributes.
    name: str
    #: θ at the unweighted fit.
    point: NDArray
    #: Whether the minimiser is a smooth function of the weights, as the jackknife needs.
    is_regular: bool
    #: Whether draws are slow enough to be worth distributing in small chunks.
    is_slow: bool
    #: Whether the solver needs row weights even when a batch has cluster weights (`masses`).
    reads_rows: bool

    @property
    def widths(self) -> list[NDArray] | None:
        """The initial widths over which the kinks are smoothed, or None without smoothing."""

    @property
    def frame(self) -> Frame | None:
        """The coordinates that a gradient-based solver works in, or None for an exact solver."""

    def solve(self, theta: NDArray, batch: Batch, start: NDArray | None = None) -> Solution:
        """Minimise each draw's loss over the stage's own coordinates.

        `theta` gives each draw's other coordinates. `start` replaces the fit as the first point.
        """
