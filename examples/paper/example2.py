"""Example 2: a lasso score on 20 covariates and all their interactions.

The authors' code makes the same data as their text. It differs in the methods: α = 2 for 5, a
base measure from the true score, and the posterior median in Method II. Its Method III also has
the treatment among the lasso's predictors, so that the score is aliased and adjusts for nothing.
That is the row "Unadjusted".
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import model_matrix
from numpy.typing import NDArray
from scipy.special import expit

import pymc_lossbayes as lb

from . import generators, published
from .command import main
from .measures import Minutes, Record, errors_and_coverage, posterior_record
from .study import Row, Study, Trial
from .two_stages import BASE_SD, converged_draws

TERMS = f"({' + '.join(f'x{j}' for j in range(1, 21))}) ** 2"

# The paper's N. The package warns that so few atoms widen the posterior.
TRUNCATION = 100


def fit_lasso(trial: Trial, **options: Any) -> Any:
    """Regress the outcome on the treatment and a lasso score."""
    options |= trial.sampler_options | {"propensity": "lasso", "var_names": ["ate", "gamma"]}
    return lb.causal.ps_regression(trial.data, "y ~ 1", f"d ~ {TERMS}", **options)


def _method_ii(trial: Trial) -> Record:
    draws = converged_draws(fit_lasso(trial), "ate")
    return posterior_record(draws) | ({"estimate": np.median(draws)} if trial.authors_code else {})


def _process(trial: Trial) -> dict[str, Any]:
    """The Dirichlet process of Method III."""
    alpha, scheme = (2.0, "stick_breaking") if trial.authors_code else (5.0, "polya_urn")
    return {"alpha": alpha, "scheme": scheme, "sigma": BASE_SD, "truncation": TRUNCATION}


def _unadjusted(trial: Trial) -> Record:
    options = trial.sampler_options | _process(trial)
    idata = lb.causal.ps_regression(trial.data, "y ~ 1", "d ~ 1", **options)
    return posterior_record(converged_draws(idata, "ate"))


def _method_iii(trial: Trial) -> Record:
    idata = fit_lasso(trial, save_weights=trial.authors_code, **_process(trial))
    if not trial.authors_code:
        return posterior_record(converged_draws(idata, "ate"))
    data, rng = trial.data, np.random.default_rng(trial.seed)
    oracle = np.column_stack([np.ones(len(data)), data["d"], data["true_score"]])
    means = oracle @ np.linalg.lstsq(oracle, data["y"])[0]
    return posterior_record(
        effects_under_base(data, idata, lambda rows: rng.normal(means[rows], BASE_SD))
    )


def effects_under_base(
    data: pd.DataFrame, idata: Any, outcomes: Callable[[NDArray], NDArray]
) -> NDArray:
    """Refit the outcome's model in each saved draw, with other `outcomes` for the atoms' rows.

    The score does not depend on the outcomes, so its draws stay as they are.
    """
    gamma, saved = idata.posterior["gamma"], idata.dp_draws
    terms = model_matrix(TERMS, data, context={})[gamma["score_term"].values]
    scores = expit(gamma.values[0] @ terms.to_numpy().T)
    own = np.broadcast_to(np.arange(len(data)), scores.shape)
    atom_rows = saved["atom_rows"].values[0]
    rows = np.hstack([own, atom_rows])
    roots = np.sqrt(np.hstack([saved["weights"].values[0], saved["atom_weights"].values[0]]))
    y = np.hstack([data["y"].to_numpy()[own], outcomes(atom_rows)])
    columns = [data["d"].to_numpy()[rows], np.ones(rows.shape), np.take_along_axis(scores, rows, 1)]
    design = roots[..., None] * np.stack(columns, axis=-1)
    kept = idata.sample_stats["converged"].values[0]
    # The pseudo-inverse leaves the effect as it is where the lasso picks a constant score.
    return np.einsum("si,si->s", np.linalg.pinv(design[kept], 1e-10)[:, 0], (roots * y)[kept])


STUDY = Study(
    name="example2",
    title="Example 2: many covariates",
    settings=[{"n": n} for n in (50, 100)],
    simulate=generators.example2,
    simulate_as_authors=generators.example2,
    rows={
        "Method II": Row(_method_ii),
        "Method III": Row(_method_iii),
        "Unadjusted": Row(_unadjusted),
    },
    measures=errors_and_coverage(truth=1.0) | {"Minutes per replicate": Minutes()},
    published=published.EXAMPLE2,
)

if __name__ == "__main__":
    main(STUDY)
