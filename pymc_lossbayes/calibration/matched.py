"""The quantities whose spread a calibration matches."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_lossbayes._checks import listing, names
from pymc_lossbayes.calibration import draws
from pymc_lossbayes.calibration.draws import Draws
from pymc_lossbayes.calibration.gibbs import MAX_ENTRIES, FlatGibbs
from pymc_lossbayes.graph.batched import evaluate_draws
from pymc_lossbayes.problem.batch import Batch
from pymc_lossbayes.sampling.outputs import Outputs


class Matched:
    """Some free variables and Deterministics, as functions of θ.

    Attributes
    ----------
    names : list of str
    outputs : Outputs
        The variables that a reference must hold: those, and any that bound their supports.
    labels : list of str
        The entries that vary.
    size : int
        How many of them are independent.
    """

    def __init__(self, model: pm.Model, gibbs: FlatGibbs, match: Any) -> None:
        self._model, self._problem = model, gibbs.problem
        if match is None:
            own = [x.original for x in self._problem.parameters.free if x.span.start in gibbs.free]
            match = [rv for rv in model.free_RVs if rv in own]
        known = [item.name for item in (*model.free_RVs, *model.deterministics)]
        self.names = names("match", match, known, "parameter of a loss, or Deterministic of those,")
        if not self.names:
            raise ValueError("match is empty. Name some variables, or leave it out.")
        self.outputs = Outputs(self._problem, model, draws.with_parents(model, self.names))
        self._own_scale: list[str] = []

        cloud = self.at(gibbs.cloud)
        for name in self.names:
            if not draws.varies(values := draws.as_matrix({name: cloud[name]})).any():
                cause = "is not finite" if not np.isfinite(values).all() else "is constant"
                raise ValueError(
                    f"match names {name!r}, which {cause} in the Gibbs posterior, so eta does not "
                    "set its spread. Match variables that depend on the last stage's parameters."
                )
        chosen = {name: cloud[name] for name in self.names}
        self._varying = draws.varies(draws.as_matrix(chosen))
        self.labels = [str(x) for x in np.array(draws.labels(model, chosen))[self._varying]]
        self._cloud, self._most = cloud, len(gibbs.free)
        self._choose_columns()

    def at(self, theta: NDArray, weights: NDArray | None = None) -> Draws:
        """The variables at each θ. Expectations take one vector of weights, by default equal."""
        problem, theta = self._problem, theta.copy()
        batch = Batch.of_rows(problem.units.mean_weights if weights is None else weights)
        step = max(1, MAX_ENTRIES // problem.units.n_rows)
        for first in range(0, len(theta), step):
            problem.with_means(theta[first : first + step], batch)
        graphs = self.outputs.graphs
        values = evaluate_draws(list(graphs.values()), problem.parameters.givens(theta))
        return dict(zip(graphs, values, strict=True))

    def entries(self, values: Draws) -> NDArray:
        """One column for each label, on the variables' own scale."""
        return draws.as_matrix({name: values[name] for name in self.names})[:, self._varying]

    def coordinates(self, values: Draws) -> NDArray:
        """`size` independent columns, on the unconstrained scale."""
        return self._columns_of(values)[:, self._columns]

    def admit(self, values: Draws, source: str) -> None:
        """Keep on its own scale any variable that has one of these draws on a boundary."""
        line = draws.unconstrained(self._model, values, self.names)
        for name in (name for name in self.names if name not in self._own_scale):
            if (outside := ~np.isfinite(draws.as_matrix({name: line[name]}))).any():
                entries = np.array(draws.labels(self._model, {name: line[name]}))
                warnings.warn(
                    f"{outside.any(axis=1).mean():.1%} of {source} put "
                    f"{listing(map(repr, entries[outside.any(axis=0)].tolist()))} on the boundary "
                    f"of its support, which no Gibbs posterior does. {name!r} is matched on its "
                    "own scale, and its intervals may not cover. Consider match= without it.",
                    UserWarning,
                    stacklevel=3,
                )
                self._own_scale.append(name)
                self._choose_columns()

    def _columns_of(self, values: Draws) -> NDArray:
        line = draws.unconstrained(self._model, values, self.names)
        return draws.as_matrix(line | {name: values[name] for name in self._own_scale})

    def _choose_columns(self) -> None:
        # More functions than parameters differ only by terms that do not scale as 1/√η.
        self._columns = draws.independent_columns(self._columns_of(self._cloud))[: self._most]
        self.size = len(self._columns)
