"""A model's free variables as one flat vector θ."""

import copy
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from numpy.typing import NDArray
from pymc.distributions.transforms import Ordered
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.graph.basic import Variable

from pymc_lossbayes._checks import NeedsSampler, finite_array, listing, names
from pymc_lossbayes._compat import transform_of
from pymc_lossbayes.compiler.graph.interpreter import Interpreter
from pymc_lossbayes.compiler.graph.rebuild import rebuild, sources_of

#: The solvers hold a few matrices of this many rows and columns.
MAX_PARAMETERS = 5000


class Parameter(NamedTuple):
    """One free variable, or the slot of one Expectation or Statistic."""

    #: The variable in the user's model.
    original: Variable
    #: The input that stands for its coordinates in our graphs.
    variable: Variable
    #: The original's value, as a graph of such inputs.
    natural: Variable
    span: slice
    shape: tuple[int, ...]
    #: Whether it is reached through PyMC's transform, whose Jacobian a density then needs.
    is_transformed: bool = False

    def of(self, theta: NDArray) -> NDArray:
        """Its coordinates out of θ, in its own shape, after any leading axes."""
        return theta[..., self.span].reshape((*theta.shape[:-1], *self.shape))


class Parameters:
    """The coordinates of the free variables, in the order of their names, and then of Expectations.

    A variable whose support is a fixed interval keeps its own scale, within bounds. So a minimum on
    the boundary is found exactly, and a predictor that is linear in it stays linear. So does an
    ordered vector, as its first entry and its gaps. Any other support is reached through PyMC's
    transform.

    Parameters
    ----------
    variables
        The free variables, each after its parents.
    means
        The Expectations and Statistics.
    data
        What stands for the observed variables, and for inputs that base atoms replace.
    start
        The start value of each free variable.

    Attributes
    ----------
    free, means : list of Parameter
    replacements : dict
        Turns a graph of the model into one of our inputs.
    start, lower, upper : ndarray
    """

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Variable],
        means: Collection[Variable],
        data: Mapping[Variable, Variable],
        start: Mapping[Variable, NDArray],
    ) -> None:
        self.replacements = dict(data)
        evaluate = Interpreter({**_observed_values(model), **start})
        # Only the shape of a Statistic is needed here, and its function may refuse the start.
        evaluate.values |= {x: np.zeros(x.type.shape) for x in means if None not in x.type.shape}
        self._forward = {}
        inputs = {}
        bounds = {}
        for item in [*variables, *means]:
            transform: Any = None if item in means else transform_of(model, item)
            bounds[item] = _bounds(item, transform, variables, evaluate)
            if type(transform) is Ordered:
                transform = _Gaps(transform.ascending)
            elif bounds[item]:
                transform = None
            self._forward[item] = transform.forward(item, *item.owner.inputs) if transform else item
            inputs[item] = natural = self._forward[item].type(_name(model, item))
            if transform:
                natural = transform.backward(
                    natural, *rebuild(item.owner.inputs, self.replacements)
                )
            self.replacements[item] = natural

        items = []
        stop = 0
        for item in [*sorted(variables, key=lambda rv: rv.name), *means]:
            value = evaluate(self._forward[item])
            span = slice(stop, stop := stop + np.size(value))
            natural = self.replacements[item]
            items.append(
                Parameter(item, inputs[item], natural, span, np.shape(value), not bounds[item])
            )
        self.free = items[: len(variables)]
        self.means = items[len(variables) :]
        self.start, self.lower, self.upper = np.zeros((3, stop))
        for parameter in items:
            low, high = bounds[parameter.original] or (-np.inf, np.inf)
            parameter.of(self.lower)[...] = low
            parameter.of(self.upper)[...] = high
        # Ties in an ordered vector are infinitely far out, or on a bound: they start 1 apart.
        self.start = np.nan_to_num(self.flatten(evaluate), nan=np.nan, posinf=0.0, neginf=0.0)
        for parameter in items:
            if parameter.natural is not parameter.variable and not parameter.is_transformed:
                gaps = parameter.of(self.start)
                gaps[gaps == parameter.of(self.lower)] = 1.0
                gaps[gaps < parameter.of(self.lower)] = np.nan
        self._axes = {
            item.original: _axis_labels(model, item, item.shape == np.shape(start[item.original]))
            for item in self.free
        }
        self._axes |= {x.original: axis_labels(model, x.variable.name, x.shape) for x in self.means}

    @property
    def n_free(self) -> int:
        """The number of coordinates of the free variables, which come first in θ."""
        return self.free[-1].span.stop if self.free else 0

    def without(self, coordinates: NDArray) -> "Parameters":
        """Those of a shorter θ, which lacks the coordinates of some whole variables."""
        kept = np.ones(len(self.start), bool)
        kept[coordinates] = False
        places = [0, *np.cumsum(kept).tolist()]
        other = copy.copy(self)
        other.free, other.means = (
            [
                x._replace(span=slice(places[x.span.start], places[x.span.stop]))
                for x in items
                if kept[x.span].all()
            ]
            for items in (self.free, self.means)
        )
        other.start, other.lower, other.upper = np.stack([self.start, self.lower, self.upper])[
            :, kept
        ]
        return other

    def flatten(self, evaluate: Interpreter) -> NDArray:
        """θ at the values that an interpreter gives the model's own variables."""
        theta = np.zeros_like(self.start)
        for item in self.free:
            item.of(theta)[...] = evaluate(self._forward[item.original])
        return theta

    def givens(self, theta: NDArray) -> dict[Variable, NDArray]:
        """The value of each of our inputs."""
        return {item.variable: item.of(theta) for item in (*self.free, *self.means)}

    def coordinates(self, items: Iterable[Parameter]) -> NDArray:
        """The indices in θ of some parameters, in increasing order."""
        spans = (range(item.span.start, item.span.stop) for item in items)
        return np.array(sorted(itertools.chain(*spans)), dtype=int)

    def variable_sizes(self) -> NDArray:
        """Return, for each coordinate, the number of coordinates of its variable."""
        sizes = [item.span.stop - item.span.start for item in (*self.free, *self.means)]
        return np.repeat(sizes, sizes)

    def labels(self) -> list[str]:
        """A name for each coordinate, as ArviZ writes them."""
        return [
            label
            for item in (*self.free, *self.means)
            for label in entry_labels(item.variable.name, self._axes[item.original])
        ]

    def describe(self, coordinates: NDArray) -> str:
        """Some coordinates, as a message names them."""
        labels = self.labels()
        return listing((repr(labels[at]) for at in coordinates), 12)

    def unconstrain(self, theta: NDArray) -> NDArray:
        """Map bounded coordinates onto the real line, by a log or a logit as PyMC does."""
        with np.errstate(all="ignore"):
            above = np.where(np.isfinite(self.lower), np.log(theta - self.lower), 0.0)
            below = np.where(np.isfinite(self.upper), np.log(self.upper - theta), 0.0)
        return np.where(np.isfinite(self.lower) | np.isfinite(self.upper), above - below, theta)

    def constrain(self, unconstrained: NDArray) -> NDArray:
        """The inverse of `unconstrain`."""
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        with np.errstate(all="ignore"):
            between = self.lower + (self.upper - self.lower) * scipy.special.expit(unconstrained)
            choices = [
                between,
                self.lower + np.exp(unconstrained),
                self.upper - np.exp(-unconstrained),
            ]
        return np.select([low & high, low, high], choices, unconstrained)

    def jittered(self, theta: NDArray, spreads: NDArray) -> NDArray:
        """θ with fixed uniform noise of each spread, on the unconstrained scale."""
        unconstrained = np.nan_to_num(self.unconstrain(theta), posinf=0.0, neginf=0.0)
        noise = np.random.default_rng(0).uniform(-1, 1, (len(spreads), len(theta)))
        return self.constrain(unconstrained + spreads[:, None] * noise)


class Inputs(NamedTuple):
    """What the graphs of a problem take."""

    parameters: Parameters
    #: The values of the inputs that base atoms replace.
    data: dict[Variable, NDArray]
    compile_kwargs: Mapping[str, Any]

    def at(self, theta: NDArray) -> Interpreter:
        """An interpreter at one point."""
        return Interpreter(self.parameters.givens(theta) | self.data)


def entry_labels(name: str, axes: Sequence[Iterable[Any]]) -> list[str]:
    """``name[a, b]`` for each entry of an array, given the labels along each axis."""
    if not axes:
        return [name]
    return [f"{name}[{', '.join(map(str, entry))}]" for entry in itertools.product(*axes)]


def axis_labels(model: pm.Model, name: str, shape: tuple[int, ...]) -> list[Sequence[Any]]:
    """The coords along each axis of a variable, or positions where it has none."""
    dims = model.named_vars_to_dims.get(name, ())
    coords = [model.coords.get(dim) for dim in dims] + [None] * (len(shape) - len(dims))
    return [
        labels if labels is not None and len(labels) == length else range(length)
        for labels, length in zip(coords, shape, strict=True)
    ]


def _name(model: pm.Model, variable: Variable) -> str:
    """A free variable's name, or that of the first Deterministic that holds an Expectation."""
    if variable in model.free_RVs:
        return variable.name
    return next(x.name for x in model.deterministics if sources_of(x, [variable]))


def _axis_labels(model: pm.Model, item: Parameter, same_shape: bool) -> list[Sequence[Any]]:
    return axis_labels(model, item.original.name if same_shape else "", item.shape)


class _Gaps(NamedTuple):
    """An ordered vector as its least entry, and then the gaps. The Jacobian is 1."""

    ascending: bool

    def forward(self, value: Any, *_: Variable) -> Variable:
        value = value if self.ascending else value[..., ::-1]
        return pt.set_subtensor(value[..., 1:], value[..., 1:] - value[..., :-1])

    def backward(self, gaps: Any, *_: Variable) -> Variable:
        value = pt.cumsum(gaps, axis=-1)
        return value if self.ascending else value[..., ::-1]


def _bounds(
    variable: Variable, transform: Any, variables: Sequence[Variable], evaluate: Interpreter
) -> tuple[Any, Any] | None:
    """The ends of a variable's coordinates, if its support is a box that no other one moves."""
    if transform is None:
        return -np.inf, np.inf
    if type(transform) is Ordered:
        is_first = np.arange(np.shape(evaluate(variable))[-1]) == 0
        return np.where(is_first & (not transform.positive), -np.inf, 0.0), np.inf
    if isinstance(transform, LogTransform | LogOddsTransform):
        return 0.0, np.inf if isinstance(transform, LogTransform) else 1.0
    if not isinstance(transform, IntervalTransform):
        return None
    ends = transform.args_fn(*variable.owner.inputs)
    if any(isinstance(end, Variable) and sources_of(end, variables) for end in ends):
        return None
    low, high = (evaluate(end) if isinstance(end, Variable) else end for end in ends)
    return -np.inf if low is None else low, np.inf if high is None else high


def _observed_values(model: pm.Model) -> dict[Variable, NDArray]:
    """The data of each observed variable, on which a prior or a support may depend."""
    return {rv: Interpreter()(model.rvs_to_values[rv]) for rv in model.observed_RVs}


def start_values(
    model: pm.Model, variables: Sequence[Variable], initvals: Mapping[Any, Any] | None
) -> dict[Variable, NDArray]:
    """Each variable's value from `initvals`, else its own ``initval``, else its support point."""
    if initvals is not None and not isinstance(initvals, Mapping):
        raise TypeError(
            "initvals must be one dict of start values: all draws start from the same fit. "
            "For more starts, pass restarts=."
        )
    given = {getattr(key, "name", key): value for key, value in (initvals or {}).items()}
    known = {name: rv for rv in variables for name in (model.rvs_to_values[rv].name, rv.name)}
    names("initvals", given, list(known), "free variable")
    evaluate = Interpreter(_observed_values(model))
    for rv in variables:
        key = next((name for name in given if known[name] is rv), None)
        choice = model.rvs_to_initial_values.get(rv) if key is None else given[key]
        if isinstance(choice, str) and choice == "prior":
            evaluate.values[rv] = Interpreter(evaluate.values, np.random.default_rng(0))(rv)
        elif choice is not None and not (isinstance(choice, str) and choice == "support_point"):
            choice = evaluate(choice) if isinstance(choice, Variable) else choice
            value = finite_array(f"The start value of {rv.name!r}", choice)
            if key not in (None, rv.name):
                value = evaluate(model.rvs_to_transforms[rv].backward(value, *rv.owner.inputs))
            shape = np.shape(Interpreter(evaluate.values)(rv))
            try:
                evaluate.values[rv] = np.broadcast_to(value, shape)
            except ValueError:
                raise ValueError(
                    f"The start value of {rv.name!r} has shape {value.shape}; it must be {shape}."
                ) from None
    return {rv: np.asarray(evaluate(rv), rv.dtype) for rv in variables}


def check_count(size: int, note: str = "") -> None:
    """Refuse more parameters than the solvers can hold."""
    if size > MAX_PARAMETERS:
        raise NeedsSampler(
            f"The model has {size:,} parameters, and the limit is {MAX_PARAMETERS:,}: each of the "
            f"solver's matrices would take {8e-9 * size**2:.1f} GB. {note}Use fewer, or use "
            "pm.sample."
        )
