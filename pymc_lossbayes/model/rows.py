"""How the rows were sampled, from the user's options to the units of a model."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.type import TensorType

from pymc_lossbayes._checks import listing, misordered, row_indexes
from pymc_lossbayes._messages import warn
from pymc_lossbayes.dirichlet import Units, make_units
from pymc_lossbayes.graph.interpreter import Interpreter
from pymc_lossbayes.model.reading import Reading, shared_frequencies
from pymc_lossbayes.terms.loss_likelihood import LossTerm, loss_terms, warn_of_row_order

#: Whole weights are doubted from this median on, if the data have more different gaps than this.
LARGE_COUNT = 20
MANY_GAPS = 30


class Rows(NamedTuple):
    """The options that say how the rows were sampled, as the user gave them."""

    cluster: Any = None
    strata: Any = None

    def units(self, reading: Reading) -> Units:
        """The units of a model's rows. The name of a column stands for its values."""
        given = {name: _labels(reading.bambi, name, x) for name, x in self._asdict().items()}
        indexes = row_indexes(self._asdict())
        if reading.bambi is None:
            warn_of_row_order(reading.model, indexes)
        elif indexes:
            rows = {"the model's data": reading.bambi.data.index[_kept_rows(reading.bambi)]}
            for message in misordered(rows, indexes):
                warn(message)
        # A cluster counts once whatever its rows weigh, which is how a survey's weights work.
        if self.cluster is None and reading.bambi is None:
            for term in loss_terms(reading.model).values():
                _warn_of_survey_weights(term)
        return plain_units(reading, **given)


def plain_units(reading: Reading, **labels: Any) -> Units:
    """The units of a model's rows, with no word on what they do to an interval."""
    terms = reading.terms
    return make_units(len(terms[0].values), frequencies=shared_frequencies(terms), **labels)


def _warn_of_survey_weights(term: LossTerm) -> None:
    evaluate = Interpreter()
    if np.all(evaluate(term.weights) == 1):
        return
    term.check(evaluate)
    n_rows = len(evaluate(term.observed))
    weights = np.broadcast_to(evaluate(term.weights), n_rows)
    if not np.allclose(weights, weights.round(), rtol=0, atol=1e-6) or weights.max() < 0.5:
        sign = "they are not whole numbers"
    elif np.median(weights) >= LARGE_COUNT and any(map(_is_measured, _columns(term, n_rows))):
        sign = "they are large, on values that hardly recur"
    else:
        return
    warn(
        f"weights of {term.name!r} look like survey weights: {sign}. They are read as counts, so "
        f"the intervals are those of n = {weights.sum():,.0f}, from {n_rows:,} rows. "
        f"For survey weights, also pass cluster=np.arange({n_rows}), or the survey's own "
        "clusters. Or multiply the loss by them in place of weights=."
    )


def _columns(term: LossTerm, n_rows: int) -> Iterator[NDArray]:
    """The columns of data that a loss reads."""
    evaluate = Interpreter()
    for item in graph_inputs([term.loss]):
        is_data = isinstance(item, Constant | SharedVariable) and isinstance(item.type, TensorType)
        if is_data and np.shape(values := evaluate(item))[:1] == (n_rows,):
            yield from values.reshape(n_rows, -1).T


def _is_measured(column: NDArray) -> bool:
    """Whether values lie at uneven distances, unlike those of a table of counts or a histogram."""
    values = np.unique(column).astype(float)
    gaps = np.diff(values) / (np.ptp(values) or 1)
    return len(np.unique(gaps.round(9))) > max(len(column) / 4, MANY_GAPS)


def _labels(model: Any, option: str, given: Any) -> Any:
    if given is None:
        return None
    if model is None:
        if isinstance(given, str):
            raise ValueError(
                f"{option}={given!r} names a column, but a PyMC model has no data frame. Pass one "
                f"label for each row, as in {option}=data[{given!r}]."
            )
        return given
    kept = _kept_rows(model)
    if isinstance(given, str):
        if given not in model.data:
            raise ValueError(
                f"{option} names {given!r}, which is no column of the model's data. Choose from "
                f"{listing(map(repr, model.data), 20)}."
            )
        return model.data[given][kept]
    if not kept.all() and np.shape(given) == kept.shape:
        raise ValueError(
            f"{option} has {len(kept)} labels, but under dropna=True Bambi kept only {kept.sum()} "
            f"rows. Pass the name of a column of the model's data as {option}, or drop the "
            "incomplete rows first."
        )
    return given


def _kept_rows(bambi_model: Any) -> NDArray[np.bool_]:
    """Bambi keeps the rows that are complete in the columns of its main formula."""
    from formulae import model_description

    used = model_description(bambi_model.formula.main).var_names
    return bambi_model.data.filter(items=used).notna().all(axis=1).to_numpy()
