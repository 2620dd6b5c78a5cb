"""The supplement's study of extreme propensity scores, where there is no effect.

The score's model is right, and the outcome's holds only the treatment and the score.
"""

from functools import partial

from . import comparators, generators, published, rows
from .command import main
from .measures import moments_and_coverage
from .study import Row, Study, Trial
from .two_stages import Regression


def _models(trial: Trial) -> Regression:
    return Regression(score=("x1", "x2", "x3", "x4"))


STUDY = Study(
    name="extreme_scores",
    title="Extreme propensity scores",
    settings=[{"scenario": scenario, "n": n} for scenario in "ABC" for n in (100, 200, 500, 1000)],
    simulate=generators.extreme_scores,
    rows={
        "Method II": Row(partial(rows.dirichlet, _models)),
        "Method I": Row(partial(rows.calibrated_gibbs, _models)),
        "Gibbs residual": Row(partial(rows.gibbs, _models)),
        # The paper gives no α for this study. This is Example 1's.
        "Method III": Row(partial(rows.dirichlet, _models, alpha=1.0)),
        "Bayes-OR": Row(comparators.bayes_outcome_regression, uses_draws=False),
    },
    measures=moments_and_coverage(truth=0.0),
    published=published.EXTREME_SCORES,
)

if __name__ == "__main__":
    main(STUDY)
