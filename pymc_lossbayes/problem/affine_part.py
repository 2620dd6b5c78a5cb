"""A weighted sum of an elementwise loss of linear predictors, and its derivatives."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.elementwise.calculus import derivative, interior
from pymc_lossbayes.elementwise.expression import ZERO, Expression, Level, factors
from pymc_lossbayes.elementwise.program import Table, Tape, of_draws, program
from pymc_lossbayes.problem.row_sums import ALL, Derivative, RowSums
from pymc_lossbayes.solvers.design import Design
from pymc_lossbayes.solvers.objective import HESSIAN


@dataclass(frozen=True)
class AffinePart:
    """``scale · Σᵢ weightᵢ · formula(predictorsᵢ)``, for a batch of draws."""

    formula: Expression
    #: The design of each free predictor, in the order of their coefficients.
    designs: Mapping[Expression, Design]
    #: Maps the stage's parameters to those coefficients.
    link: NDArray
    #: The values of everything in the formula that no free parameter moves.
    table: Table
    #: (draws, entries)
    weights: NDArray
    scale: float
    #: Whether each kernel gave NumPy's sums. All parts of a form share it.
    verdicts: dict[Tape, bool]
    has_hessian: bool = True

    def take(self, draws: NDArray) -> "AffinePart":
        """The part for some of the draws."""
        return replace(
            self,
            designs={key: design.take(draws) for key, design in self.designs.items()},
            table=self.table.take(draws),
            weights=of_draws(self.weights, draws),
        )

    def at(self, formulas: Sequence[Expression], predictors: Mapping[Expression, Any]) -> list[Any]:
        """Some formulas at given values of the predictors, entry by entry."""
        steps = program(tuple(formulas), Level.FREE)
        inputs = [predictors[x] if x in predictors else self.table[x] for x in steps.inputs]
        with np.errstate(all="ignore"):
            return steps(inputs)

    def predictors(self, theta: NDArray) -> dict[Expression, NDArray]:
        """The value of each predictor, entry by entry."""
        coefficients = theta @ self.link.T
        return {
            key: self.designs[key].predict(coefficients[:, span], ALL, ALL)
            for key, span in self._spans().items()
        }

    def evaluate(self, theta: NDArray, orders: tuple[int, ...]) -> list[NDArray]:
        """The value, gradient or Hessian, as `orders` asks."""
        spans, coefficients = self._spans(), theta @ self.link.T
        sums = RowSums(
            _derivatives(self.formula, tuple(self.designs), orders),
            self.designs,
            {key: coefficients[:, span] for key, span in spans.items()},
            self.table,
            self.weights,
            self.verdicts,
        )
        totals = {order: np.zeros((sums.size, *[len(self.link)] * order)) for order in orders}
        for (by, factor, _), draws, total in sums:
            totals[len(by)][draws, *(spans[x] for x in by)] += total * (factor * self.scale)
        if HESSIAN in totals:
            for first, second in itertools.combinations(spans.values(), 2):
                totals[HESSIAN][:, second, first] = totals[HESSIAN][:, first, second].swapaxes(1, 2)
        return list(totals.values())

    def _spans(self) -> dict[Expression, slice]:
        """Where each predictor's coefficients lie among all of them."""
        spans, start = {}, 0
        for key, design in self.designs.items():
            spans[key], start = slice(start, start + design.width), start + design.width
        return spans


@lru_cache(maxsize=1024)
def _derivatives(
    formula: Expression, predictors: tuple[Expression, ...], orders: tuple[int, ...]
) -> list[Derivative]:
    """The derivatives that are not 0."""
    found = []
    for order in orders:
        for by in itertools.combinations_with_replacement(predictors, order):
            result = interior(formula) if by else formula
            for predictor in by:
                result = derivative(result, predictor)
            if result is not ZERO:
                factor, rest = factors(result, Level.DATA)
                found.append(Derivative(by, factor.detail, rest))
    return found
