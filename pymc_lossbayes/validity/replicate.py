"""One replicate of the check, and the forms in which a posterior's draws may come."""

import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from pymc_lossbayes._checks import failed_draws
from pymc_lossbayes._compat import as_dataset
from pymc_lossbayes.model.parameters import entry_labels

Simulate: TypeAlias = Callable[[np.random.Generator], tuple[Any, Mapping[str, Any]]]
Infer: TypeAlias = Callable[[Any, np.random.Generator], Any]


class Placement(NamedTuple):
    """H of each variable, the labels of its elements, and how many draws did not converge."""

    h: dict[str, np.ndarray]
    labels: dict[str, list[str]]
    unconverged: int


class Failure(NamedTuple):
    """Why a replicate gave no H. Text, since not every exception survives pickling."""

    message: str
    traceback: str = ""

    @classmethod
    def from_error(cls, step: str, error: Exception) -> "Failure":
        message = f"`{step}` raised {type(error).__name__}: {error}"
        return cls(message, "".join(traceback.format_exception(error)))


@dataclass(frozen=True)
class Replicate:
    """The job of a worker. Its outcome depends on the seed and the replicate's number alone."""

    simulate: Simulate
    infer: Infer
    seed: np.random.SeedSequence

    def __call__(self, number: int) -> Placement | Failure:
        streams = np.random.SeedSequence(self.seed.entropy, spawn_key=(number,)).spawn(3)
        for_simulate, for_infer, for_ties = map(np.random.default_rng, streams)
        try:
            simulated = self.simulate(for_simulate)
        except Exception as error:
            return Failure.from_error("simulate", error)
        data, truth = _data_and_truth(simulated)
        try:
            result = self.infer(data, for_infer)
        except Exception as error:
            return Failure.from_error("infer", error)
        return _place(truth, result, for_ties)


def _data_and_truth(simulated: Any) -> tuple[Any, dict[str, np.ndarray]]:
    match simulated:
        case (data, Mapping() as truth) if truth:
            # Copies, in case `infer` overwrites an array that the data and the truth share.
            return data, {name: np.array(value, dtype=float) for name, value in truth.items()}
    raise TypeError(
        "`simulate` must return (data, truth), where truth is a dict of at least one true value "
        "by variable name."
    )


def _place(
    truth: Mapping[str, np.ndarray], result: Any, rng: np.random.Generator
) -> Placement | Failure:
    posterior = posterior_variables(result, "The result of `infer`")
    placement = Placement({}, {}, len(failed_draws(result)))
    for name, value in truth.items():
        if name not in posterior:
            raise ValueError(
                f"`simulate` gives a true value for {name!r}, but `infer` gives no draws of it. "
                f"Use the names in its result: {list(posterior)}."
            )
        draws, placement.labels[name] = labelled_draws(name, posterior[name])
        if draws.shape[1:] != value.shape:
            raise ValueError(
                f"The true value of {name!r} has shape {value.shape}, but each of its draws has "
                f"shape {draws.shape[1:]}. In a dict, put the draws of all chains along the "
                "first axis."
            )
        if not np.isfinite(value).all():
            return Failure(f"the true value of {name!r} is not finite")
        if len(draws) < 2:
            return Failure(f"`infer` gave fewer than two draws of {name!r}")
        if not np.isfinite(draws).all():
            return Failure(f"some draws of {name!r} are not finite")
        # (rank + U) / (S + 1), with ties broken at random, is exactly uniform for any S.
        below = (draws < value).sum(axis=0)
        tied = (draws == value).sum(axis=0)
        placement.h[name] = (below + (tied + 1) * rng.random(value.shape)) / (len(draws) + 1)
    return placement


#: ``az.extract`` stacks the first two into the third.
_SAMPLE_DIMS = ("chain", "draw", "sample")


def posterior_variables(result: Any, source: str) -> Mapping[Any, Any]:
    """The variables of InferenceData, of its posterior group or of a dict, by name."""
    variables = result if isinstance(result, xr.Dataset) else getattr(result, "posterior", result)
    variables = as_dataset(variables)
    if not isinstance(variables, dict | xr.Dataset) or not variables:
        raise TypeError(
            f"{source} must be InferenceData with a posterior group, or a dict of draws by "
            f"variable name, but this {type(result).__name__} has no draws."
        )
    return variables


def labelled_draws(name: str, variable: Any) -> tuple[np.ndarray, list[str]]:
    """A variable's draws along the first axis, and a label for each element, such as ``b[age]``."""
    if isinstance(variable, xr.DataArray) and set(variable.dims) & set(_SAMPLE_DIMS):
        own_dims = [dim for dim in variable.dims if dim not in _SAMPLE_DIMS]
        coords: list[Any] = [list(variable[dim].to_index()) for dim in own_dims]
        values = variable.transpose(*_SAMPLE_DIMS, *own_dims, missing_dims="ignore").to_numpy()
        draws = values.reshape(-1, *map(len, coords)).astype(float)
    else:
        draws = np.atleast_1d(np.asarray(variable, dtype=float))
        coords = [range(size) for size in draws.shape[1:]]
    return draws, entry_labels(name, coords)
