"""Example 1: double robustness, with the outcome's model wrong, the score's, or both."""

from functools import partial

from . import generators, published, rows
from .command import main
from .measures import moments_and_coverage
from .study import Row, Study, Trial
from .two_stages import Regression

SCENARIOS = {
    "A": Regression(score=("u1", "x2", "x3"), confounders=("x1", "x2", "x4")),
    "B": Regression(score=("x1", "x2", "x3"), confounders=("u1", "x2", "x4")),
    "C": Regression(score=("x1", "x2", "x3"), confounders=("x1", "x2", "x4")),
}

# On the effect alone: in a wrong model, the other coefficients have no true value to centre on.
INFORMATIVE_PRIOR = rows.Normal(mean=1.0, variance=4.0)


def _models(trial: Trial) -> Regression:
    return SCENARIOS[trial.setting["scenario"]]


STUDY = Study(
    name="example1",
    title="Example 1: double robustness",
    settings=[{"scenario": scenario, "n": n} for scenario in SCENARIOS for n in (20, 50, 100, 500)],
    simulate=lambda rng, n, scenario: generators.example1(rng, n),
    rows={
        "Method II": Row(partial(rows.dirichlet, _models)),
        "Method I": Row(partial(rows.calibrated_gibbs, _models)),
        "Method I informative": Row(
            partial(rows.calibrated_gibbs, _models, prior=INFORMATIVE_PRIOR), only={"n": 20}
        ),
        "Gibbs": Row(partial(rows.gibbs, _models, eta=1.0)),
        "Gibbs residual": Row(partial(rows.gibbs, _models)),
        "Method III": Row(partial(rows.dirichlet, _models, alpha=1.0)),
        "Jackknife": Row(partial(rows.dirichlet, _models, correction="jackknife")),
    },
    measures=moments_and_coverage(truth=1.0),
    published=published.EXAMPLE1,
)

if __name__ == "__main__":
    main(STUDY)
