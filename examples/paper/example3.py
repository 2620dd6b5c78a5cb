"""Example 3: an effect that varies with a covariate, against BCF and double machine learning."""

from functools import partial

from . import comparators, generators, published, rows
from .command import main
from .measures import errors_and_coverage
from .study import Row, Study, Trial
from .two_stages import Regression


def _models(trial: Trial) -> Regression:
    return Regression(score=("x1", "x2", "x3", "x4"), modifiers=("x1",))


STUDY = Study(
    name="example3",
    title="Example 3: flexible methods",
    settings=[{"n": n} for n in (200, 1000, 2000)],
    simulate=generators.example3,
    simulate_as_authors=partial(generators.example3, authors_code=True),
    rows={
        "Method II": Row(partial(rows.dirichlet, _models)),
        "Method III": Row(partial(rows.dirichlet, _models, alpha=5.0)),
        "BCF": Row(comparators.causal_forest, uses_draws=False),
        **{
            learner: Row(partial(comparators.double_ml, learner=learner), uses_draws=False)
            for learner in comparators.LEARNERS
        },
        "Ensemble": Row(comparators.double_ml_ensemble, uses_draws=False),
        "Best": Row(comparators.double_ml_best, uses_draws=False),
    },
    measures=errors_and_coverage(truth=3.0),
    published=published.EXAMPLE3,
)

if __name__ == "__main__":
    main(STUDY)
