"""Check that several models score the same rows with the same kind of loss."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_lossbayes._checks import rows_where
from pymc_lossbayes._compat import has_point_masses
from pymc_lossbayes.compiler.graph.interpreter import Interpreter, is_random
from pymc_lossbayes.model.reading import Reading, Term
from pymc_lossbayes.terms.loss_likelihood import LossTerm, loss_terms


def check_comparable(readings: Mapping[str, Reading]) -> None:
    """Raise a ValueError that explains why some models' losses cannot be compared, if so."""
    for name, reading in readings.items():
        if not reading.terms:
            raise ValueError(
                f"The model {name!r} cannot be compared, because it has no loss. Add an "
                "lb.LossLikelihood or an observed variable."
            )
        by_row = {*loss_terms(reading.model), *(rv.name for rv in reading.model.observed_RVs)}
        for term in (term for term in reading.terms if term.name not in by_row):
            raise no_row_losses(name, repr(term.name))
    (first_name, first), *others = readings.items()
    for name, other in others:
        subject = f"The models {first_name!r} and {name!r} cannot be compared"
        ours, theirs = ([term.name for term in x.terms] for x in (first, other))
        if ours != theirs and len(ours + theirs) > 2:
            raise ValueError(
                f"{subject}, because they have different terms: {ours} and {theirs}. The losses "
                "of a model's terms are added, so give both models the same terms by name."
            )
        for left, right in zip(first.terms, other.terms, strict=True):
            reason = _row_mismatch(left, right)
            if reason := reason or _loss_mismatch(first.model, left, other.model, right):
                raise ValueError(f"{subject}, because {reason}")


def no_row_losses(name: str, terms: str) -> ValueError:
    """Build the error for a model whose objective is not a sum of losses over its rows."""
    return ValueError(
        f"The model {name!r} cannot be compared, because {terms} is not a sum of per-row losses, "
        "so a held-out row has no loss of its own. Compare models that use lb.LossLikelihood or "
        "an observed variable."
    )


def _row_mismatch(left: Term, right: Term) -> str | None:
    """Describe how the data of two terms differ, or return None if they are the same."""
    ours, theirs = (np.reshape(x.values, (len(x.values), -1)) for x in (left, right))
    if ours.shape != theirs.shape:
        return (
            f"their observed values have the shapes {left.values.shape} and {right.values.shape}. "
            "Fit both to the same rows. If a covariate has missing values, drop those rows from "
            "the data of both models."
        )
    # The tolerance allows for data that one model holds in single precision.
    if (differs := ~np.isclose(ours, theirs, rtol=1e-7, atol=0)).any():
        return (
            f"their observed values differ in {rows_where(differs)}. Give both the same outcome, "
            "on the same scale and in the same order. To model a logarithm, for example, keep the "
            "outcome as it is and use pm.LogNormal."
        )
    counts = [1 if x.frequencies is None else x.frequencies for x in (left, right)]
    if np.any(counts[0] != counts[1]):
        return "their rows have different frequency weights. Pass the same `weights` to both."
    return None


def _loss_mismatch(first: pm.Model, left: Term, second: pm.Model, right: Term) -> str | None:
    """Describe how the losses of two terms differ in kind, or return None if they do not."""
    kinds = _kind_of(first, left.name), _kind_of(second, right.name)
    if kinds[0] != kinds[1]:
        return (
            f"the first uses {kinds[0]} and the second uses {kinds[1]}, which are on different "
            "scales. Use likelihoods of one kind, or the same lb.LossLikelihood loss, in both."
        )
    ours, theirs = loss_terms(first).get(left.name), loss_terms(second).get(right.name)
    if ours and theirs and not _is_same_loss(ours, theirs):
        return (
            "they use different loss functions, whose values are on different scales. Give both "
            "the same loss with the same settings, and change only the predictor."
        )
    return None


def _kind_of(model: pm.Model, name: str) -> str:
    """Name a term's kind. Log-likelihoods are comparable only under the same base measure."""
    if name in loss_terms(model):
        return "a loss function"
    variable = model[name]
    if not variable.dtype.startswith("float"):
        return "a discrete likelihood"
    if has_point_masses(variable):
        return "a censored or hurdle likelihood"
    return "a continuous likelihood"


def _is_same_loss(ours: LossTerm, theirs: LossTerm) -> bool:
    """Whether two losses apply the same operations and constants to the observed values."""
    evaluate = Interpreter()

    def is_same(left: Variable, right: Variable) -> bool:
        if left is ours.observed or right is theirs.observed:
            return left is ours.observed and right is theirs.observed
        sources = set(ancestors([left])), set(ancestors([right]))
        reads_observed = ours.observed in sources[0], theirs.observed in sources[1]
        if any(reads_observed):
            return (
                all(reads_observed)
                and left.owner.op == right.owner.op
                and len(left.owner.inputs) == len(right.owner.inputs)
                and all(map(is_same, left.owner.inputs, right.owner.inputs))
            )
        # Whatever depends on the parameters is a prediction, in which the models may differ.
        is_prediction = any(map(is_random, sources[0] | sources[1]))
        return is_prediction or np.array_equal(evaluate(left), evaluate(right))

    return ours.domain == theirs.domain and is_same(ours.loss, theirs.loss)
