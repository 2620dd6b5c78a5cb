"""What a nuisance model is fitted to, and what every such model offers."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lossbayes.causal.nuisance.families import Family
from pymc_lossbayes.causal.tables.designs import Regressors


class Response(NamedTuple):
    """The treatment or the outcome, and what predicts it."""

    #: "treatment" or "outcome", which is also the name of its term.
    role: str
    #: Its column.
    name: str
    values: NDArray
    family: Family
    design: Regressors
    #: The rows' sampling weights, at a mean of 1.
    weights: NDArray
    #: Added to the linear predictor.
    offset: NDArray | float = 0.0


class Refit(NamedTuple):
    """A nuisance model inside a PyMC model, and what the sampler needs to refit it."""

    #: The rows' means: the scores, or the outcome without and with the treatment.
    means: Sequence[TensorVariable]
    stages: Sequence[Any] = ()
    penalties: Sequence[str] = ()
    initvals: dict[str, NDArray] | None = None
    #: The variables that a result shows by default.
    reported: Sequence[str] = ()


class Nuisance(Protocol):
    """A model of a response's mean. Building it fits it, under the rows' sampling weights."""

    description: str
    #: Each row's mean at that fit.
    fitted: NDArray
    #: Whether each draw chooses its terms anew. That is slow, and not smooth in the weights.
    is_adaptive: bool = False
    #: Whether some draws may make the mean all but constant.
    is_weak: bool = False

    def add_term(self) -> Refit:
        """Add to the model of the context what fits it again under each draw's weights."""

    def predict(self, values: NDArray) -> NDArray:
        """(draws, rows): the means, from each draw's values of its variables in order of name."""


class Fixed(Nuisance):
    """Predictions that are the same in all draws.

    Parameters
    ----------
    means
        As in `Refit`.
    """

    def __init__(self, description: str, fitted: NDArray, means: Sequence[NDArray]) -> None:
        self.description = description
        self.fitted = fitted
        self.means = means

    def add_term(self) -> Refit:
        return Refit([pt.constant(x) for x in self.means])

    def predict(self, values: NDArray) -> NDArray:
        return np.tile(self.fitted, (len(values), 1))
