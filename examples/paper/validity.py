"""The Monahan–Boos check of the effect's posterior, on Example 1 with random coefficients.

The outcome's model holds only the treatment and the score. With the wrong score as well, the
posterior is doubly misspecified. A row returns `measures.rank_record`.
"""

from . import generators, published
from .command import main
from .measures import Uniformity
from .study import Study

SCORE_FORMULAS = {"right": "d ~ u1 + x2 + x3", "wrong": "d ~ x1 + x2 + x3"}

STUDY = Study(
    name="validity",
    title="Validity of the Dirichlet-process posterior",
    settings=[{"score": score, "n": n} for score in SCORE_FORMULAS for n in (100, 10_000)],
    simulate=lambda rng, n, score: generators.validity(rng, n),
    rows={},
    measures={"Kolmogorov–Smirnov p-value": Uniformity()},
    published=published.VALIDITY,
)

if __name__ == "__main__":
    main(STUDY)
