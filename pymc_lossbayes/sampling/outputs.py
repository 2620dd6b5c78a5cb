"""The variables that a result reports, as functions of θ."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_lossbayes._checks import names
from pymc_lossbayes._compat import is_bambi, report_as_bambi
from pymc_lossbayes._labelled import SAMPLE_DIMS, dataset
from pymc_lossbayes.graph.batched import evaluate_draws
from pymc_lossbayes.graph.rebuild import rebuild, sources_of
from pymc_lossbayes.problem.problem import Problem
from pymc_lossbayes.problem.reading import pymc_model


class Outputs:
    """Free variables on their own scale, and Deterministics, in the model's order.

    Parameters
    ----------
    model
        As the user gave it: a PyMC model, a Bambi model or None.
    var_names
        The variables to report. All, by default.
    """

    def __init__(self, problem: Problem, model: Any, var_names: Any = None) -> None:
        self.problem, self.model = problem, pymc_model(model)
        self._bambi = model if is_bambi(model) else None
        # Bambi's own fit leaves out the likelihood's parameters for each row.
        hidden = model.family.likelihood.params if self._bambi else ()
        variables = [
            *self.model.free_RVs,
            *(x for x in self.model.deterministics if x.name not in hidden),
        ]
        variables = [
            x for x in variables if not (problem.excluded and sources_of(x, problem.excluded))
        ]
        known = [item.name for item in variables]
        self._chosen = (
            None if var_names is None else names("var_names", var_names, known, "variable")
        )
        if self._chosen == []:
            raise ValueError("var_names is empty. Name some variables, or leave it out.")
        # Bambi needs all the coefficients to report the intercept.
        if self._chosen is not None and not self._bambi:
            variables = [item for item in variables if item.name in self._chosen]
        graphs = rebuild(variables, problem.parameters.replacements)
        self.graphs = {item.name: graph for item, graph in zip(variables, graphs, strict=True)}

    def entries(self) -> Mapping[str, int]:
        """How many numbers each variable has in one draw."""
        evaluate = self.problem.inputs.at(self.problem.point)
        return {name: np.size(evaluate(graph)) for name, graph in self.graphs.items()}

    def posterior(self, theta: NDArray, rng: np.random.Generator | None = None) -> xr.Dataset:
        """The variables at θ of shape (chains, draws, size)."""
        draws = self.problem.parameters.givens(theta.reshape(-1, theta.shape[2]))
        values = evaluate_draws(list(self.graphs.values()), draws, self.problem.inputs.data, rng)
        arrays = {
            name: np.ascontiguousarray(value).reshape(*theta.shape[:2], *value.shape[1:])
            for name, value in zip(self.graphs, values, strict=True)
        }
        posterior = dataset(arrays, self.model, leading=SAMPLE_DIMS)
        if self._bambi is None:
            return posterior
        reported = report_as_bambi(self._bambi, posterior)
        # Bambi leaves out offsets, which var_names may still ask for.
        return posterior.assign(reported)[self._chosen] if self._chosen else reported

    def with_transformed(self, point: dict[str, NDArray]) -> dict[str, NDArray]:
        """A point with the transformed values that ``pm.find_MAP`` reports too."""
        model: pm.Model = self.model
        evaluate = self.problem.inputs.at(self.problem.point)
        for rv in model.free_RVs:
            if rv.name in point and (transform := model.rvs_to_transforms[rv]) is not None:
                graph = transform.forward(rv, *rv.owner.inputs)
                (graph,) = rebuild([graph], self.problem.parameters.replacements)
                point[model.rvs_to_values[rv].name] = np.asarray(evaluate(graph))
        return point
