"""What a nuisance model is fitted to, and what every such model offers."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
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

    #: Each row's mean.
    mean: TensorVariable
    #: The names of its variables.
    variables: Sequence[str] = ()
    stages: Sequence[Any] = ()
    penalties: Sequence[str] = ()
    initvals: Mapping[str, NDArray] = MappingProxyType({})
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

    @property
    def by_split(self) -> NDArray:
        """(splits, rows): the means at the fit, in each split of the rows into folds."""
        return self.fitted[None]

    def add_term(self) -> Refit:
        """Add to the model of the context what fits it again under each draw's weights."""

    def predict(self, values: NDArray) -> Sequence[NDArray]:
        """The scores, or the outcome's means without and with the treatment.

        `values` has a row for each draw, with the variables in order of name. Each result has the
        shape (draws, rows) or, if it is the same in all draws, (splits, 1, rows).
        """


class Fixed(Nuisance):
    """Predictions that are the same in all draws.

    Parameters
    ----------
    fitted, means
        Each row's own mean, and those of `predict`. They may have a leading axis of splits.
    """

    def __init__(self, description: str, fitted: NDArray, means: Sequence[NDArray]) -> None:
        self.description = description
        self._by_split = np.atleast_2d(fitted)
        self.fitted = self._by_split.mean(axis=0)
        self._means = [np.atleast_2d(x)[:, None] for x in means]

    @property
    def by_split(self) -> NDArray:
        return self._by_split

    def add_term(self) -> Refit:
        return Refit(pt.constant(self.fitted))

    def predict(self, values: NDArray) -> Sequence[NDArray]:
        return self._means
