"""A weighted sum of an elementwise loss of linear predictors, and its derivatives."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.elementwise.calculus import derivative, interior
from pymc_lossbayes.elementwise.expression import ZERO, Expression, Level, factors
from pymc_lossbayes.elementwise.program import Table, of_draws, program
from pymc_lossbayes.solvers.design import Design
from pymc_lossbayes.solvers.objective import GRADIENT, HESSIAN, VALUE

#: The entries of a tile. The temporaries of a loss then stay in the processor's L2 cache.
TILE = 32_768
#: From this many draws on, it is cheaper to scale a design than all the draws' weights.
MANY_DRAWS = 32


class _Job(NamedTuple):
    """A derivative: by which predictors, a constant factor, and the rest."""

    by: tuple[Expression, ...]
    factor: float
    formula: Expression


@dataclass(frozen=True)
class AffinePart:
    """``scale · Σᵢ weightᵢ · formula(predictorsᵢ)``, for a batch of draws.

    The formula runs on tiles of draws × entries, and matrix products do the rest.
    """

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
        coefficients, whole = theta @ self.link.T, slice(None)
        return {
            key: self.designs[key].predict(coefficients[:, span], whole, whole)
            for key, span in self._spans().items()
        }

    def evaluate(self, theta: NDArray, orders: tuple[int, ...]) -> list[NDArray]:
        """The value, gradient or Hessian, as `orders` asks."""
        jobs = _derivatives(self.formula, tuple(self.designs), orders)
        spans, coefficients = self._spans(), theta @ self.link.T
        inputs = program(tuple(job.formula for job in jobs), Level.FREE).inputs
        fixed = {x: self.table[x] for x in inputs if x not in spans}
        per_draw = [coefficients, *(x for x in fixed.values() if x.ndim == 2)]
        size = max(map(len, [self.weights, *per_draw]))
        totals = {order: np.zeros((size, *[len(self.link)] * order)) for order in orders}

        def run(jobs: list[_Job], tiles: Iterable[tuple[slice, slice]], shared: bool) -> None:
            steps = program(tuple(job.formula for job in jobs), Level.FREE)
            for draws, rows in tiles if jobs else ():
                own, weights = of_draws(coefficients, draws), _tile(self.weights, draws, rows)
                results = steps(
                    [
                        _tile(fixed[x], draws, rows)
                        if x in fixed
                        else self.designs[x].predict(own[:, spans[x]], draws, rows)
                        for x in steps.inputs
                    ]
                )
                for (by, factor, _), result in zip(jobs, results, strict=True):
                    # What all draws share goes into the design, and the weights stay untouched.
                    left, right = (weights, result) if shared else (weights * result, None)
                    total = self._sum([self.designs[x] for x in by], left, right, draws, rows)
                    totals[len(by)][draws, *(spans[x] for x in by)] += total * (factor * self.scale)

        many = size >= MANY_DRAWS and all(x.is_plain for x in self.designs.values())
        alike = many and all(len(item) == 1 for item in per_draw)
        shared = [job for job in jobs if alike or (many and job.formula.level == Level.NUMBER)]
        run(shared, [(slice(None), slice(None))], shared=True)
        run([job for job in jobs if job not in shared], self._tiles(size), shared=False)
        if HESSIAN in totals:
            for first, second in itertools.combinations(spans.values(), 2):
                totals[HESSIAN][:, second, first] = totals[HESSIAN][:, first, second].swapaxes(1, 2)
        return list(totals.values())

    @staticmethod
    def _sum(by: list[Design], weights: NDArray, shared: Any, draws: slice, rows: slice) -> NDArray:
        """Σᵢ weightᵢ · sharedᵢ, times a row of each design."""
        if shared is not None:
            shared = np.broadcast_to(shared, (1, weights.shape[1]))[0]
        if len(by) == VALUE:
            return weights.sum(axis=1) if shared is None else weights @ shared
        if len(by) == GRADIENT:
            return by[0].pull(weights, draws, rows, shared)
        return by[0].cross(by[1], weights, draws, rows, shared)

    def _spans(self) -> dict[Expression, slice]:
        ends = itertools.accumulate((design.width for design in self.designs.values()), initial=0)
        return dict(
            zip(self.designs, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        )

    def _tiles(self, size: int) -> Iterator[tuple[slice, slice]]:
        entries = self.weights.shape[1]
        # A wide design comes from further than the cache, so more draws should share each pass.
        draws = min(size, max(TILE // entries, 8, min(len(self.link), 128)))
        sparse = any(design.is_sparse for design in self.designs.values())
        rows = entries if sparse else -(-entries // -(-entries * draws // (TILE + TILE // 4)))
        for row, draw in itertools.product(range(0, entries, rows), range(0, size, draws)):
            yield slice(draw, draw + draws), slice(row, row + rows)


def _tile(value: NDArray, draws: slice, rows: slice) -> NDArray:
    value = of_draws(value, draws)
    return value[..., rows] if value.ndim and value.shape[-1] > 1 else value


@lru_cache(maxsize=1024)
def _derivatives(
    formula: Expression, predictors: tuple[Expression, ...], orders: tuple[int, ...]
) -> list[_Job]:
    """The derivatives that are not 0."""
    jobs = []
    for order in orders:
        for by in itertools.combinations_with_replacement(predictors, order):
            result = interior(formula) if by else formula
            for predictor in by:
                result = derivative(result, predictor)
            if result is not ZERO:
                factor, rest = factors(result, Level.DATA)
                jobs.append(_Job(by, factor.detail, rest))
    return jobs
