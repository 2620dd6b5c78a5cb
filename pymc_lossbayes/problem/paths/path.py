"""What every path offers."""

from math import inf
from typing import Protocol

from numpy.typing import NDArray

from pymc_lossbayes.problem.batch import Batch
from pymc_lossbayes.solvers.frame import Frame
from pymc_lossbayes.solvers.objective import Solution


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

    @property
    def frame(self) -> Frame | None:
        """The coordinates in which it follows derivatives. An exact solver has none."""

    def solve(self, theta: NDArray, batch: Batch, start: NDArray | None = None) -> Solution:
        """Minimise each draw's loss over the stage's own coordinates.

        `theta` gives each draw's other coordinates. `start` replaces the fit as the first point.
        """


class FitFailed(ValueError):
    """The unweighted fit from one start has failed.

    Attributes
    ----------
    loss : float
        Where it stopped.
    suspects : float
        How many parameters the message names. Fewer make a better message.
    points : ndarray or None
        θ near where it stopped.
    """

    def __init__(
        self, message: str, loss: float = inf, suspects: float = inf, points: NDArray | None = None
    ) -> None:
        super().__init__(message)
        self.loss, self.suspects, self.points = loss, suspects, points
