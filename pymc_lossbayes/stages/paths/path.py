"""What every path offers."""

from collections.abc import Iterable, Sequence
from math import inf
from typing import Protocol

from numpy.typing import NDArray

from pymc_lossbayes._checks import Undetermined
from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.solvers.fit import Fit, fit
from pymc_lossbayes.solvers.objective import Frame, Solution
from pymc_lossbayes.stages.audit import across
from pymc_lossbayes.stages.target import Target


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


class FitFailed(Undetermined):
    """The unweighted fit from one start has failed.

    Attributes
    ----------
    loss : float
        Where it stopped.
    suspects : float
        How many parameters the message names. Fewer make a better message.
    points : sequence of ndarray
        θ near where it stopped.
    """

    def __init__(
        self,
        cause: str,
        advice: str = "",
        loss: float = inf,
        suspects: float = inf,
        points: Iterable[NDArray] = (),
    ) -> None:
        super().__init__(cause, advice)
        self.loss = loss
        self.suspects = suspects
        self.points = list(points)


def sound_fit(
    target: Target, theta: NDArray, frame: Frame, widths: Sequence[NDArray] | None = None
) -> Fit:
    """The unweighted fit from θ. It raises unless that is an isolated minimum."""
    frame = frame.around(theta[target.free])
    found = fit(
        target.objective(theta[None], target.unweighted, frame, widths),
        target.objective(theta[None], target.resampled(), frame, widths),
    )
    if found.sound:
        return found
    suspects = target.free[found.suspects] if found.suspects.any() else target.free
    raise FitFailed(
        f"The loss of {target.name} has no minimum that determines "
        f"{target.parameters.describe(suspects)}, or none was found",
        "The usual "
        "causes are separated classes, parameters that enter only as a sum or a product, a "
        "hierarchical scale, and a parameter that bounds the data. Remove the cause, or let the "
        "priors count with sample_priors=True. If the start is to blame, pass initvals= or "
        "restarts=.",
        found.loss,
        len(suspects),
        target.placed(theta, found.frame.parameters(across(found.frame, 1))),
    )
