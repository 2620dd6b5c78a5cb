"""Random weights on the units, applied to a posterior to first order."""

from dataclasses import replace

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lossbayes._checks import listing
from pymc_lossbayes.compiler.graph.interpreter import evaluate_draws
from pymc_lossbayes.inference.influence import Influence
from pymc_lossbayes.inference.joint_map import t_tails
from pymc_lossbayes.inference.linear import mapped, root_of
from pymc_lossbayes.robust.draws import Draws
from pymc_lossbayes.robust.groups import Grouping, effects_of_units, find_groupings, outermost
from pymc_lossbayes.robust.likelihood import Likelihood
from pymc_lossbayes.robust.offsets import realign
from pymc_lossbayes.robust.posterior import Posterior
from pymc_lossbayes.robust.shares import find_axes, find_shares


class Weighting:
    """The units of a posterior, and how their weights would move it.

    Attributes
    ----------
    likelihood : Likelihood
    axes : Axes
    shares : Precisions
    label : str
        The units, in words.
    degrees : float
        The degrees of freedom of the t tails, which are infinite for rows.
    """

    def __init__(self, posterior: Posterior, *, narrow: bool) -> None:
        self.posterior = posterior
        self.narrow = narrow
        groupings = find_groupings(posterior)
        units = posterior.units
        chosen = _grouping(posterior, groupings) if units.cluster is None else None
        if chosen is not None:
            codes = np.unique(groupings[chosen].as_clusters(), return_inverse=True)[1]
            units = replace(units, cluster=codes)
        factors = [x for x in (units.cluster, *units.crossed, units.time) if x is not None]
        own = effects_of_units(posterior, groupings, factors or [np.arange(units.n_rows)])
        self.likelihood = Likelihood(posterior, own)
        self.axes = find_axes(self.likelihood)
        self.shares = find_shares(self.likelihood, self.axes, units, narrow=narrow)

        units = self.shares.units
        self.degrees = np.inf
        self.label = f"the {units.n_rows:,} rows"
        if units.cluster is None:
            return
        counts = [int(x.counts.sum()) for _, x in units.factors()[: 1 + len(units.crossed)]]
        self.degrees = float(Influence(units, 1).reliability.degrees[0])
        labels = [f"{count:,} clusters" for count in counts]
        if chosen is not None:
            self.degrees = min(self.degrees, groupings[chosen].n_levels - 1)
            labels[0] = f"the {counts[0]:,} groups of {chosen.name.removesuffix('_offset')!r}"
        if units.n_blocks:
            labels[-1] = f"{counts[-1]:,} blocks of time"
        self.label = ", crossed with ".join(labels)

    def robust_draws(self, rng: np.random.Generator) -> Draws:
        """The free variables. θ is mapped, and all else follows by its regression on θ."""
        posterior = self.posterior
        before, loadings = self.axes
        goal = root_of(self.shares.robust)
        after = mapped(before, goal, floor=0 if self.narrow else 1)
        if np.isfinite(self.degrees):
            after *= t_tails(np.array([self.degrees]), posterior.size, rng)
        change = after - after.mean(axis=0) - before
        moved = {
            key: x + np.tensordot(change, loadings[key], 1) if key in loadings else x
            for key, x in posterior.points.items()
        }
        with np.errstate(all="ignore"):
            realign(posterior, moved, before, change)
        variables = posterior.model.free_RVs
        values = evaluate_draws([posterior.replacements[rv] for rv in variables], moved)
        found = {rv.name: x for rv, x in zip(variables, values, strict=True)}
        if broken := [name for name, x in found.items() if not np.isfinite(x).all()]:
            raise ValueError(
                f"With {self.label} as the units, some draws of {listing(map(repr, broken))} "
                "overflow: the units say next to nothing of it. Pass more clusters, or none."
            )
        return found


def _grouping(posterior: Posterior, groupings: dict[Variable, Grouping]) -> Variable | None:
    """The effect whose groups are the clusters by default. A cluster lies within one stratum."""
    strata = posterior.units.strata
    usable = {
        rv: x
        for rv, x in groupings.items()
        if rv in posterior.hierarchy.members and rv not in posterior.discrete
        if strata is None or x.lies_within(strata)
    }
    return outermost(usable)
