"""The supplement's study of extreme propensity scores, where there is no effect.

The score's model is right, and the outcome's holds only the treatment and the score.
"""

from . import comparators, generators, published
from .command import main
from .measures import moments_and_coverage
from .study import Row, Study

STUDY = Study(
    name="extreme_scores",
    title="Extreme propensity scores",
    settings=[{"scenario": scenario, "n": n} for scenario in "ABC" for n in (100, 200, 500, 1000)],
    simulate=generators.extreme_scores,
    rows={"Bayes-OR": Row(comparators.bayes_outcome_regression, uses_draws=False)},
    measures=moments_and_coverage(truth=0.0),
    published=published.EXTREME_SCORES,
)

if __name__ == "__main__":
    main(STUDY)
