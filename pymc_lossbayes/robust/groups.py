"""Which rows each random effect reaches, and so which effects belong to one unit."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_lossbayes.compiler.graph.interpreter import evaluate_draws
from pymc_lossbayes.model.reading import log_density
from pymc_lossbayes.robust.posterior import Posterior

#: Random effects make clusters of their groups from this many on.
MIN_GROUPS = 10


class Grouping(NamedTuple):
    """Each row reads at most one level along some axis of a variable."""

    axis: int
    #: Each row's level, or −1 if it reads none.
    levels: NDArray
    #: Whether the variable's prior is a sum over the levels.
    is_separable: bool

    @property
    def n_levels(self) -> int:
        """The levels that have rows."""
        return len(np.unique(self.levels[self.levels >= 0]))

    def lies_within(self, codes: NDArray) -> bool:
        """Whether all rows of a level have the same code."""
        read = self.levels >= 0
        by_level = np.zeros(self.levels.max() + 1, codes.dtype)
        by_level[self.levels[read]] = codes[read]
        return bool((by_level[self.levels[read]] == codes[read]).all())

    def as_clusters(self) -> NDArray:
        """A label for each row. A row without a level is a cluster of its own."""
        return np.where(self.levels >= 0, self.levels, -1 - np.arange(len(self.levels)))

    def spread(self, density: Variable, frequencies: NDArray) -> Variable:
        """A separable prior as one value for each row: a level's rows share its density evenly."""
        by_level = density.sum(axis=[k for k in range(density.ndim) if k != self.axis])
        read = (self.levels >= 0) & (frequencies > 0)
        levels = np.where(read, self.levels, 0)
        totals = np.bincount(levels, frequencies * read)[levels]
        return by_level[pt.constant(levels)] * (read / np.where(read, totals, 1))


def find_groupings(posterior: Posterior) -> dict[Variable, Grouping]:
    """The groupings of the random effects and the discrete variables, children first.

    A variable also reaches the rows of the effects in whose prior it stands.
    """
    inputs = {rv: rv.type() for rv in posterior.model.free_RVs}
    replacements = inputs | posterior.observed
    rows = posterior.log_likelihood(replacements)
    candidates = posterior.hierarchy.members | {*posterior.discrete}
    draws = {inputs[rv]: values for rv, values in posterior.natural.items()}
    found = {}
    for rv in reversed(posterior.model.free_RVs):
        if rv not in candidates or rv in posterior.imputed:
            continue
        density = log_density(rv, replacements)
        options = [
            Grouping(axis, levels, axis < density.ndim)
            for axis, levels in _levels_by_axis(rows, inputs[rv], draws)
        ]
        if options:
            found[rv] = best = max(options, key=lambda x: (x.is_separable, x.n_levels))
            if best.is_separable:
                rows = rows + best.spread(density, np.ones(posterior.n_rows))
    return found


def _levels_by_axis(
    rows: Variable, variable: Variable, draws: Mapping[Variable, NDArray]
) -> Iterator[tuple[int, NDArray]]:
    """Each axis along which no row reads two levels, with the level that each row reads.

    For each bit of a level's number, the levels with a 1 change, and then those with a 0.
    """
    values = draws[variable]
    base = values[0]
    if values.dtype.kind == "f":
        other = values[np.abs(values - base).reshape(len(values), -1).min(axis=1).argmax()]
    else:
        other = np.take_along_axis(values, (values != base).argmax(axis=0)[None], axis=0)[0]
    for axis, length in enumerate(base.shape):
        if length == 1:
            continue
        powers = 2 ** np.arange((length - 1).bit_length())
        bits = np.arange(length) & powers[:, None] > 0
        masks = np.concatenate([np.zeros((1, length), bool), bits, ~bits])
        masks = np.expand_dims(masks, tuple(k + 1 for k in range(base.ndim) if k != axis))
        fixed = {key: x[0] for key, x in draws.items() if key is not variable}
        (found,) = evaluate_draws([rows], {variable: np.where(masks, other, base)}, fixed)
        ones, zeros = np.split(~np.isclose(found[1:], found[0], rtol=1e-12, atol=0), 2)
        is_read = (ones | zeros).any(axis=0)
        if is_read.any() and (ones ^ zeros)[:, is_read].all():
            yield axis, np.where(is_read, powers @ ones, -1)


def outermost(groupings: Mapping[Variable, Grouping]) -> Variable | None:
    """The effect whose groups hold those of all others. Groupings of few groups do not count."""
    large = {rv: x for rv, x in groupings.items() if x.n_levels >= MIN_GROUPS}
    for rv, grouping in sorted(large.items(), key=lambda item: (item[1].n_levels, item[0].name)):
        clusters = grouping.as_clusters()
        if all(x.lies_within(clusters) for x in large.values()):
            return rv if len(np.unique(clusters)) < len(clusters) else None
    return None


def effects_of_units(
    posterior: Posterior, groupings: Mapping[Variable, Grouping], factors: Iterable[NDArray]
) -> dict[Variable, Grouping]:
    """The variables each of whose levels belongs to one unit, of any one of some factors."""
    factors = list(factors)
    shared = posterior.hierarchy.sources(posterior.penalties)
    found = {}
    for rv in reversed(posterior.model.free_RVs):
        grouping = groupings.get(rv)
        is_nested = grouping and grouping.is_separable and any(map(grouping.lies_within, factors))
        if grouping and is_nested and rv not in shared:
            found[rv] = grouping
        elif rv not in posterior.imputed:
            shared |= posterior.hierarchy.parents[rv]
    return found
