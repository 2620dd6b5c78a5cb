"""The inputs that a base measure names, and that its atoms therefore replace."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.scalar.basic import Cast
from pytensor.tensor.shape import SpecifyShape

from pymc_lossbayes._checks import names
from pymc_lossbayes.graph.interpreter import Interpreter, is_random
from pymc_lossbayes.graph.rebuild import comes_from
from pymc_lossbayes.problem.reading import Term


class Replaced(NamedTuple):
    """One entry of ``base``."""

    name: str
    dist: Variable
    #: The variable that holds the data in the model, and our input in its place.
    holder: Variable
    variable: Variable
    values: NDArray


def read_base(model: pm.Model, terms: Sequence[Term], base: Any) -> list[Replaced]:
    """The entries of ``base``, checked against the model."""
    if not isinstance(base, Mapping) or not base:
        example = f"{{{terms[0].name!r}: pm.Normal.dist(0, 10)}}"
        raise TypeError(f"base must map names to distributions, as in {example}; got {base!r}.")
    holders = {item.name: item for item in model.data_vars}
    holders |= {term.name: _behind_casts(term.observed) for term in terms}
    discrete = {holders[x.name]: x.name for x in terms if x.observed.dtype.startswith("int")}
    chosen, n_rows = names("base", base, list(holders), "term or pm.Data"), len(terms[0].values)
    found: list[Replaced] = []
    for name, dist in zip(chosen, base.values(), strict=True):
        if not isinstance(dist, Variable) or not is_random(dist) or dist in model.basic_RVs:
            raise TypeError(
                f"base[{name!r}] must be an unnamed distribution, such as pm.Normal.dist(0, 10); "
                f"got {dist!r}."
            )
        holder, values = holders[name], np.asarray(Interpreter()(holders[name]))
        if any(holder is other.holder for other in found):
            raise ValueError(
                f"base names the values of {name!r} twice: as a term and as pm.Data. Keep one."
            )
        if values.shape[:1] != (n_rows,):
            raise ValueError(
                f"base names {name!r}, which has shape {values.shape} and so not one value for "
                f"each of the {n_rows} rows."
            )
        continuous = dist.dtype.startswith("float")
        if continuous and holder in discrete:
            raise ValueError(
                f"base[{name!r}] is continuous, and the loss of {discrete[holder]!r} is not finite "
                "between whole numbers. Use a discrete distribution."
            )
        dtype = "float64" if continuous or holder.dtype.startswith("float") else "int64"
        variable = holder.type.clone(dtype=dtype)(name)
        found.append(Replaced(name, dist, holder, variable, values.astype(dtype)))
    return found


def _behind_casts(variable: Variable) -> Variable:
    """The pm.Data that an observed value merely converts, or else the value itself."""
    inner = variable
    while comes_from(inner, Cast, SpecifyShape):
        inner = inner.owner.inputs[0]
    return inner if isinstance(inner, SharedVariable) else variable
