"""Example 1: double robustness, with the outcome's model wrong, the score's, or both."""

from . import generators, published
from .command import main
from .measures import moments_and_coverage
from .study import Study

# The formulas of the outcome and of the treatment in each scenario.
FORMULAS = {
    "A": ("y ~ x1 + x2 + x4", "d ~ u1 + x2 + x3"),
    "B": ("y ~ u1 + x2 + x4", "d ~ x1 + x2 + x3"),
    "C": ("y ~ x1 + x2 + x4", "d ~ x1 + x2 + x3"),
}

STUDY = Study(
    name="example1",
    title="Example 1: double robustness",
    settings=[{"scenario": scenario, "n": n} for scenario in FORMULAS for n in (20, 50, 100, 500)],
    simulate=lambda rng, n, scenario: generators.example1(rng, n),
    rows={},
    measures=moments_and_coverage(truth=1.0),
    published=published.EXAMPLE1,
)

if __name__ == "__main__":
    main(STUDY)
