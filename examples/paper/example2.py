"""Example 2: a lasso score on 20 covariates and all their interactions.

The authors' code makes the same data as their text. It differs in the methods: α = 2 for 5, a
base measure from the true score, and the posterior median in Method II.
"""

from . import generators, published
from .command import main
from .measures import Minutes, errors_and_coverage
from .study import Study

STUDY = Study(
    name="example2",
    title="Example 2: many covariates",
    settings=[{"n": n} for n in (50, 100)],
    simulate=generators.example2,
    simulate_as_authors=generators.example2,
    rows={},
    measures=errors_and_coverage(truth=1.0) | {"Minutes per replicate": Minutes()},
    published=published.EXAMPLE2,
)

if __name__ == "__main__":
    main(STUDY)
