"""The Monahan–Boos check of the effect's posterior, on Example 1 with random coefficients.

The outcome's model holds only the treatment and the score. With the wrong score as well, the
posterior is doubly misspecified.
"""

from functools import partial

import numpy as np

from . import generators, published
from .command import main
from .measures import Record, Uniformity, rank_record
from .study import Row, Study, Trial
from .two_stages import Regression, effect_draws

SCORES = {"right": Regression(("u1", "x2", "x3")), "wrong": Regression(("x1", "x2", "x3"))}


def _rank(trial: Trial, alpha: float) -> Record:
    draws = effect_draws(trial, SCORES[trial.setting["score"]], alpha=alpha)
    return rank_record(draws, trial.data.attrs["effect"], np.random.default_rng(trial.seed))


STUDY = Study(
    name="validity",
    title="Validity of the Dirichlet-process posterior",
    settings=[{"score": score, "n": n} for score in SCORES for n in (100, 10_000)],
    simulate=lambda rng, n, score: generators.validity(rng, n),
    rows={f"alpha={alpha}": Row(partial(_rank, alpha=alpha)) for alpha in (0, 1, 10, 100)},
    measures={"Kolmogorov–Smirnov p-value": Uniformity()},
    published=published.VALIDITY,
)

if __name__ == "__main__":
    main(STUDY)
