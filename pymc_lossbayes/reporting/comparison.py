"""Compare models by their held-out loss, with a posterior for the differences."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_lossbayes._checks import RandomSeed, names, probability, seed_sequence
from pymc_lossbayes._messages import progress
from pymc_lossbayes.engine.problem.fitted import FittedProblem
from pymc_lossbayes.engine.problem.problem import Problem
from pymc_lossbayes.engine.stages.stage import LossStage
from pymc_lossbayes.inference.influence import Influence
from pymc_lossbayes.model.reading import Reading
from pymc_lossbayes.model.rows import Rows
from pymc_lossbayes.reporting.comparable import check_comparable, no_row_losses
from pymc_lossbayes.reporting.held_out import assign_folds, held_out_losses
from pymc_lossbayes.reporting.intervals import pointwise_limits
from pymc_lossbayes.sampling.arrays import Arrays
from pymc_lossbayes.sampling.estimator import Estimates, Estimator
from pymc_lossbayes.sampling.plan import Plan
from pymc_lossbayes.sampling.sampler import sample_estimator
from pymc_lossbayes.weights import Units
from pymc_lossbayes.weights.batch import Batch

#: Two models tie if no row's loss differs by more than this share of the losses' sd.
TIE = 1e-5


def compare(
    models: Mapping[str, Any],
    *,
    cluster: Any = None,
    strata: Any = None,
    time: Any = None,
    time_blocks: int | None = None,
    sampling_weights: Any = None,
    paired: bool | None = None,
    prior_weight: float = 0.0,
    penalties: Sequence[str] = (),
    prob: float = 0.95,
    draws: int = 4000,
    cores: int | None = None,
    executor: Any = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    compile_kwargs: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Rank models by their leave-one-out loss, with intervals for the differences.

    Each model is refitted without each row, cluster or block of time, and scored on the rows that
    were left out. With more than 4,000 of these units, they are left out in 4,000 random groups.
    The intervals come from a t-corrected Bayesian bootstrap of the held-out losses, with the same
    weights for every model. They are unreliable for nested models that predict almost equally well.

    Parameters
    ----------
    models : dict
        PyMC or Bambi models by name. They must have the same observed values in the same order,
        and must use either the same loss function or likelihoods of the same kind.
    cluster, strata, time, time_blocks, sampling_weights, paired
        How the rows were sampled, as in :func:`sample_dp`. Crossed clusters and `cluster` together
        with `time` are not supported.
    prior_weight : float
        The weight of the priors in every fit, as in :func:`sample_dp`.
    penalties : sequence of str
        The Potentials that are penalties, in any of the models. Neither they nor the priors are
        part of the held-out loss.
    prob : float
        The probability of the equal-tailed intervals.
    draws : int
        The number of draws of the differences.
    cores, executor, random_seed, progressbar, compile_kwargs
        As in :func:`sample_dp`.

    Returns
    -------
    DataFrame
        One row for each model, with the best first, and these columns:

        - ``loss``: the mean held-out loss of a row, without η. For a likelihood, this is the
          negative log-density.
        - ``difference``: how much the loss exceeds that of the best model.
        - ``lower``, ``upper``: the interval for that difference.
        - ``p_best``: the share of the draws in which the model has the lowest loss.

    Raises
    ------
    ValueError
        If the models' rows differ, if their losses cannot be compared, or if a model cannot be
        fitted without some row or cluster.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_lossbayes as lb
    >>> income, food = lb.datasets.engel().to_numpy().T
    >>> models = {}
    >>> for name, x in {"income": income, "log income": np.log(income)}.items():
    ...     with pm.Model() as models[name]:
    ...         line = pm.Flat("a") + pm.Flat("b") * x
    ...         term = lb.LossLikelihood("food", lb.losses.absolute, line, observed=food)
    >>> list(lb.compare(models, random_seed=0, progressbar=False).index)
    ['income', 'log income']
    """
    probability("prob", prob)
    workers = {"cores": cores, "executor": executor}
    fold_seed, draw_seed = seed_sequence(random_seed).spawn(2)
    plan = Plan(draws, 1, correction="t", random_seed=draw_seed, progressbar=False, **workers)
    plan.check()
    readings = _read(models)
    check_comparable(readings)
    rows = Rows(cluster, strata, time, sampling_weights, paired, time_blocks)
    fits = _fit(readings, rows, penalties, prior_weight=prior_weight, compile_kwargs=compile_kwargs)

    units = next(iter(fits.values())).units
    folds = assign_folds(units, np.random.default_rng(fold_seed))
    with progress("Refitting", len(fits) * int(folds.max() + 1), enabled=progressbar) as advance:
        losses = {x: held_out_losses(x, fit, folds, workers, advance) for x, fit in fits.items()}
    return _ranking(pd.DataFrame(losses), units, plan, prob)


def _read(models: Mapping[str, Any]) -> dict[str, Reading]:
    if not isinstance(models, Mapping) or len(models) < 2 or None in models.values():
        raise TypeError(
            "`models` must be a dict of two or more PyMC or Bambi models by name, such as "
            '{"linear": first, "quadratic": second}.'
        )
    readings = {}
    for name, model in models.items():
        with _naming(name):
            readings[name] = Reading(model)
            _ = readings[name].terms
    return readings


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """Add the name of a model to any error that reading or fitting it raises."""
    try:
        yield
    except (TypeError, ValueError) as error:
        error.add_note(f"This error comes from the model {name!r}.")
        raise


def _fit(
    readings: Mapping[str, Reading], rows: Rows, penalties: Sequence[str], **options: Any
) -> dict[str, FittedProblem]:
    """Fit every model to all rows, with the same sampling units."""
    # Only a Bambi model can look up the name of a column.
    units = rows.units(max(readings.values(), key=lambda reading: reading.bambi is not None))
    if units.crossed or (units.cluster is not None and units.time is not None):
        raise ValueError(
            "lb.compare does not support crossed clusters, or `cluster` together with `time`, "
            "because a held-out cluster would still depend on the remaining rows. Pass only the "
            "grouping for which you want to predict new groups."
        )
    potentials = {name: [x.name for x in item.model.potentials] for name, item in readings.items()}
    known = list(dict.fromkeys(x for own in potentials.values() for x in own))
    penalties = names("penalties", penalties, known, "Potential")

    def fit(name: str, units: Units) -> FittedProblem:
        own = [x for x in penalties if x in potentials[name]]
        with _naming(name):
            fitted = FittedProblem(Problem(readings[name], units, penalties=own, **options))
        if not all(isinstance(stage, LossStage) for stage in fitted.stages):
            raise no_row_losses(name, "its objective")
        return fitted

    fits = {name: fit(name, units) for name in readings}
    # Each fit cuts time into blocks that suit its own scores. The longest blocks suit all models.
    shared = min((x.units for x in fits.values()), key=lambda units: units.n_blocks)
    return {
        name: fitted if fitted.units.n_blocks == shared.n_blocks else fit(name, shared)
        for name, fitted in fits.items()
    }


class _Means(Estimator):
    """The weighted means of the columns of an array that has one row for each row of the data."""

    name = "mean"

    def __init__(self, values: NDArray, units: Units) -> None:
        self.units = units
        self.point = units.mean_weights @ values
        self._values = values

    def estimate(self, batch: Batch, rng: np.random.Generator) -> Estimates:
        return Estimates(batch.rows @ self._values, np.ones(batch.size, bool), {})

    def influence(self, correction: str | None) -> Influence:
        moves = (self._values - self.point) / self.units.total
        return Influence(self.units, len(self.point), rows=moves, direct=moves)


def _ranking(losses: pd.DataFrame, units: Units, plan: Plan, prob: float) -> pd.DataFrame:
    """Build the table from the held-out losses, which have one column for each model."""
    means = (units.mean_weights @ losses).sort_values(kind="stable")
    values = losses[means.index].to_numpy()
    differences = values - values[:, :1]
    # The solvers' error must not favour one of two equivalent forms of the same model.
    differs = np.abs(differences).max(axis=0) > TIE * values[:, 0].std()
    draws = np.zeros((plan.total, len(means)))
    if differs.any():
        like = xr.DataArray(means[differs].to_numpy(), {"model": list(means.index[differs])})
        variables = Arrays(like.to_dataset(name="difference"), units)
        plan = replace(plan, cores=1, executor=None)
        result = sample_estimator(_Means(differences[:, differs], units), variables, plan, {})
        draws[:, differs] = result.posterior["difference"].to_numpy()[0]
    wins = draws == draws.min(axis=1, keepdims=True)
    lower, upper = pointwise_limits(draws, prob)
    return pd.DataFrame(
        {
            "loss": means,
            "difference": (means - means.iloc[0]) * differs,
            "lower": lower,
            "upper": upper,
            "p_best": (wins / wins.sum(axis=1, keepdims=True)).mean(axis=0),
        }
    )
