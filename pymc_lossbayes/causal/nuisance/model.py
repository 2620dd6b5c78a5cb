"""What every model of the propensity score offers."""

from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray
from pytensor.tensor import TensorVariable


class ScoreTerm(NamedTuple):
    """A score in a model, and what ``sample_dp`` needs to refit it."""

    scores: TensorVariable
    #: Its entry in ``stages``.
    stage: Any
    penalties: list[str]
    initvals: dict[str, NDArray]
    #: The variables that a result shows by default.
    reported: list[str]
    #: For each product with a modifier, 1 in the draws in which it is aliased, and else 0.
    dropped: TensorVariable | None = None
    #: If some draws may make the score all but constant, the design of its logits.
    weak_design: NDArray | None = None


class Score(Protocol):
    """A model of the probability of treatment."""

    #: The scores of the unweighted fit.
    fitted: NDArray
    description: str

    def add_term(self, regressors: tuple[NDArray, NDArray] | None = None) -> ScoreTerm:
        """Add the term ``treatment`` to the model of the context.

        `regressors` are the outcome's confounders and modifiers, if the score enters a regression.
        """
