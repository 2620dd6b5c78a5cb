"""What every path offers."""

from typing import Protocol

from numpy.typing import NDArray

from pymc_lossbayes.engine.solvers.objective import Frame, Solution
from pymc_lossbayes.weights.batch import Batch


class Path(Protocol):
    """A solver that has been set up at the unweighted fit of a stage."""

    #: Its name in the result's attributes.
    name: str
    #: θ at that fit.
    point: NDArray
    #: Whether the minimiser is a smooth function of the weights, as the jackknife needs.
    is_regular: bool
    #: Whether a draw takes long enough to be worth sharing out in small chunks.
    is_slow: bool
    #: Whether it needs the rows' weights, even where a batch has the clusters' masses.
    reads_rows: bool

    @property
    def widths(self) -> list[NDArray] | None:
        """Over what it smooths the kinks at first, if it does."""

    @property
    def frame(self) -> Frame | None:
        """The coordinates in which it follows derivatives. An exact solver has none."""

    def solve(self, theta: NDArray, batch: Batch, start: NDArray | None = None) -> Solution:
        """Minimise each draw's loss over the stage's own coordinates.

        `theta` gives each draw's other coordinates. `start` replaces the fit as the first point.
        """
