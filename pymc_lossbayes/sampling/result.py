"""The variables that a result reports, as functions of θ, and the result itself."""

import copy
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pymc.backends.arviz import find_constants, find_observations
from pytensor.graph.basic import Variable

from pymc_lossbayes._checks import listing, names
from pymc_lossbayes._compat import (
    SAMPLE_DIMS,
    InferenceData,
    centred_intercepts,
    dataset,
    inference_data,
    report_as_bambi,
)
from pymc_lossbayes._version import __version__
from pymc_lossbayes.compiler.graph.interpreter import Interpreter, evaluate_draws
from pymc_lossbayes.compiler.graph.rebuild import rebuild, sources_of
from pymc_lossbayes.engine.problem.fitted import FittedProblem
from pymc_lossbayes.engine.problem.problem import Problem
from pymc_lossbayes.engine.solvers.objective import Solution
from pymc_lossbayes.engine.stages.stage import StageDraws
from pymc_lossbayes.model.parameters import Parameter
from pymc_lossbayes.model.reading import Reading
from pymc_lossbayes.sampling.chunks import Chunk, Job
from pymc_lossbayes.terms.loss_likelihood import loss_terms


def reportable(
    problem: Problem, reading: Reading, var_names: Any
) -> tuple[list[Variable], list[str] | None]:
    """The variables that a result can hold, and the names chosen among them. It needs no fit."""
    model = reading.model
    # Bambi's own fit leaves out the likelihood's parameters for each row.
    hidden = reading.bambi.family.likelihood.params if reading.bambi else ()
    variables = [*model.free_RVs, *(x for x in model.deterministics if x.name not in hidden)]
    variables = [x for x in variables if not (problem.excluded and sources_of(x, problem.excluded))]
    known = [item.name for item in variables]
    chosen = None if var_names is None else names("var_names", var_names, known, "variable")
    if chosen == []:
        raise ValueError("var_names is empty. Name some variables, or leave it out.")
    return variables, chosen


class Outputs:
    """Free variables on their own scale, and Deterministics, in the model's order.

    Parameters
    ----------
    var_names
        The variables to report. All, by default.

    Attributes
    ----------
    centred : list of str
        The reported intercepts that θ holds as those of Bambi's centred columns.
    """

    def __init__(self, fitted: FittedProblem, reading: Reading, var_names: Any = None) -> None:
        self.fitted = fitted
        problem = fitted.problem
        self.model = reading.model
        self._bambi = reading.bambi
        variables, self._chosen = reportable(problem, reading, var_names)
        # Bambi needs all the coefficients to report the intercept.
        intercepts = centred_intercepts(self._bambi) if self._bambi else {}
        self.centred = [x for x in intercepts if self._chosen is None or x in self._chosen]
        if self._chosen is not None and not self.centred:
            variables = [item for item in variables if item.name in self._chosen]
        graphs = rebuild(variables, problem.parameters.replacements)
        self.graphs = {item.name: graph for item, graph in zip(variables, graphs, strict=True)}

    def narrowed(self) -> "Outputs":
        """The same variables, of a fit that leaves out any eliminated effects which none reads."""
        narrow = copy.copy(self)
        if self._chosen:
            narrow.fitted = self.fitted.narrowed(self.sources(list(self.graphs)))
        return narrow

    def entries(self) -> Mapping[str, int]:
        """How many numbers each variable has in one draw."""
        evaluate = self._at_fit()
        return {name: np.size(evaluate(graph)) for name, graph in self.graphs.items()}

    def sources(self, chosen: Sequence[str] | None = None) -> list[Parameter]:
        """The parameters and Expectations behind some of its variables, by default the reported."""
        parameters = self.fitted.parameters
        items = [*parameters.free, *parameters.means]
        named = (self._chosen or self.graphs) if chosen is None else chosen
        graphs = [self.graphs[x] for x in named if x in self.graphs]
        found = {x for graph in graphs for x in sources_of(graph, [y.variable for y in items])}
        return [item for item in items if item.variable in found]

    def as_reported(self, moves: NDArray) -> NDArray:
        """Small moves of θ, one in each column, with the intercepts as they are reported."""
        if not self.centred:
            return moves
        ends = self.posterior(self.fitted.point + np.stack([moves.T, -moves.T]))
        moves = moves.copy()
        for item in self.fitted.parameters.free:
            if item.variable.name in self.centred and item.natural is item.variable:
                high, low = ends[item.variable.name].values
                moves[item.span] = (high - low).reshape(len(high), -1).T / 2
        return moves

    def degrees_of_freedom(self, degrees: NDArray) -> xr.Dataset:
        """Those of θ, by variable. Entries that a transform mixes all get the least."""
        evaluate = self._at_fit()
        arrays = {}
        for item in self.sources():
            own = item.of(degrees)
            is_mixed = item.natural is not item.variable
            shape = np.shape(evaluate(item.natural))
            arrays[item.variable.name] = np.full(shape, own.min()) if is_mixed else own.copy()
        return dataset(arrays, self.model)

    def posterior(self, theta: NDArray, rng: np.random.Generator | None = None) -> xr.Dataset:
        """The variables at θ of shape (chains, draws, size)."""
        draws = self.fitted.parameters.givens(theta.reshape(-1, theta.shape[2]))
        values = evaluate_draws(
            list(self.graphs.values()), draws, self.fitted.problem.inputs.data, rng
        )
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

    def _at_fit(self) -> Interpreter:
        fitted = self.fitted
        return Interpreter(fitted.parameters.givens(fitted.point) | fitted.problem.inputs.data)

    def with_transformed(self, point: dict[str, NDArray]) -> dict[str, NDArray]:
        """A point with the transformed values that ``pm.find_MAP`` reports too."""
        model: pm.Model = self.model
        evaluate = self._at_fit()
        for rv in model.free_RVs:
            if rv.name in point and (transform := model.rvs_to_transforms[rv]) is not None:
                graph = transform.forward(rv, *rv.owner.inputs)
                (graph,) = rebuild([graph], self.fitted.parameters.replacements)
                point[model.rvs_to_values[rv].name] = np.asarray(evaluate(graph))
        return point


#: The largest result, in bytes.
MAX_BYTES = 4e9


def check_size(job: Job, outputs: Outputs, total: int) -> None:
    """Refuse a result that would be too large, before any draw is made."""
    entries = outputs.entries()
    atom_width = 2 + sum(value[0].size for value in job.fitted.problem.inputs.data.values())
    saved = (
        job.fitted.units.n_rows + atom_width * job.scheme.typical_atoms if job.save_weights else 0
    )
    size = 8 * total * (sum(entries.values()) + saved + len(job.fitted.point) + 4)
    if size <= MAX_BYTES:
        return
    largest = sorted(entries, key=entries.__getitem__, reverse=True)[:1]
    cure = (
        "Leave out save_weights"
        if saved > sum(entries.values())
        else f"Leave {listing(map(repr, largest))} out of var_names"
    )
    raise ValueError(
        f"The result would take {size / 1e9:.1f} GB, and the limit is {MAX_BYTES / 1e9:.0f} GB. "
        f"{cure}, or ask for fewer draws."
    )


def assemble(
    outputs: Outputs,
    found: StageDraws,
    chunks: Sequence[Chunk],
    chains: int,
    settings: Mapping[str, Any],
    degrees: NDArray | None,
    rng: np.random.Generator,
) -> InferenceData:
    """The result. Draws that do not fill the last round of the chains are left out."""
    model = outputs.model
    solution = found.solution
    draws = len(solution.point) // chains

    def by_chain(values: NDArray) -> NDArray:
        return values[: chains * draws].reshape(chains, draws, *values.shape[1:])

    stats = {name: by_chain(getattr(solution, name)) for name in Solution._fields[1:]}
    stats |= {name: by_chain(flags) for name, flags in found.stats.items()}
    groups = {
        "posterior": outputs.posterior(by_chain(solution.point), rng),
        "sample_stats": _plain(stats, {}),
        **data_groups(model),
    }
    if degrees is not None:
        groups["degrees_of_freedom"] = outputs.degrees_of_freedom(degrees)
    if chunks[0].weights is not None:
        saved, dims = _saved(chunks)
        groups["dp_draws"] = _plain({key: by_chain(x) for key, x in saved.items()}, dims)
    origin = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc_lossbayes",
        "inference_library_version": __version__,
    }
    for name, group in groups.items():
        group.attrs |= origin | (dict(settings) if name in ("posterior", "sample_stats") else {})
    return inference_data(groups, origin | dict(settings))


def _plain(arrays: Mapping[str, NDArray], dims: Mapping[str, Sequence[str]]) -> xr.Dataset:
    """Arrays of our own, whose names and dims a model's may happen to share."""
    return dataset(arrays, pm.Model(model=None), leading=SAMPLE_DIMS, dims=dims)


def data_groups(model: pm.Model) -> dict[str, xr.Dataset]:
    terms = loss_terms(model)
    evaluate = Interpreter()
    observed = find_observations(model) | {name: evaluate(x.observed) for name, x in terms.items()}
    dims = {name: term.dims for name, term in terms.items()}
    groups = {
        "observed_data": dataset({k: np.array(x) for k, x in observed.items()}, model, dims=dims)
    }
    if constants := find_constants(model):
        groups["constant_data"] = dataset(constants, model)
    return groups


def _saved(chunks: Sequence[Chunk]) -> tuple[dict[str, NDArray], dict[str, Sequence[str]]]:
    weights = {"weights": np.concatenate([chunk.weights for chunk in chunks])}  # type: ignore[misc]
    if not chunks[0].atom_values:
        return weights, {"weights": ["row"]}
    each = [
        {"atom_weights": chunk.atom_weights, "atom_rows": chunk.atom_rows}
        | {f"atoms_{name}": values for name, values in (chunk.atom_values or {}).items()}
        for chunk in chunks
    ]
    atoms = {
        key: _padded([item[key] for item in each], "constant" if key == "atom_weights" else "edge")
        for key in each[0]
    }
    return weights | atoms, {"weights": ["row"]} | {key: ["atom"] for key in atoms}


def _padded(blocks: Sequence[Any], mode: Any) -> NDArray:
    """Stack blocks with unequal numbers of atoms. The filling has no weight, and valid values."""
    width = max(block.shape[1] for block in blocks)
    return np.concatenate(
        [
            np.pad(x, [(0, 0), (0, width - x.shape[1]), *[(0, 0)] * (x.ndim - 2)], mode)
            for x in blocks
        ]
    )
