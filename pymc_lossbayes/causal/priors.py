"""The coefficients of the outcome's model, and the priors that a user gives them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_lossbayes._checks import listing
from pymc_lossbayes.causal.formulas import Design
from pymc_lossbayes.graph.interpreter import Interpreter, is_random

#: The dimension of each vector of coefficients.
DIMS = {"beta": "outcome_term", "psi": "effect_term", "phi": "score_product"}


class Priors:
    """A prior for each coefficient: its own, else that of its vector, else a flat one."""

    def __init__(self, given: Any, designs: Mapping[str, Design]) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(
                f"priors must be a dict, such as {{'psi': pm.Normal.dist(0, 2)}}; got {given!r}."
            )
        self._designs, self._given = designs, dict(given or {})
        known = [*DIMS, *(label for design in designs.values() for label in design.labels)]
        for key, dist in self._given.items():
            if known.count(key) != 1:
                cause = "several coefficients" if key in known else "no coefficient"
                raise ValueError(
                    f"priors has {key!r}, which names {cause} of the outcome's model. Its "
                    f"coefficients are {listing(map(repr, known), 30)}."
                )
            if not (
                isinstance(dist, Variable) and is_random(dist) and dist.dtype.startswith("float")
            ):
                raise TypeError(
                    f"priors[{key!r}] must be a continuous distribution, such as pm.Normal.dist(0, 2); "
                    f"got {dist!r}."
                )
            shape = np.shape(Interpreter(rng=np.random.default_rng(0))(dist))
            wanted = (len(designs[key].labels),) if key in designs else ()
            if shape not in ((), wanted):
                raise ValueError(f"priors[{key!r}] has shape {shape}; it must have shape {wanted}.")
            if shape and (single := self._given.keys() & designs[key].labels):
                raise ValueError(
                    f"priors has both a vector for {key!r} and its entry {min(single)!r}. Keep one."
                )

    @property
    def flat(self) -> list[str]:
        """The coefficients that were given no prior."""
        return [
            label
            for name, design in self._designs.items()
            for label in design.labels
            if name not in self._given and label not in self._given
        ]

    def add(self, name: str) -> TensorVariable:
        """Add one vector of coefficients to the model of the context."""
        model, labels = pm.modelcontext(None), self._designs[name].labels
        model.add_coord(DIMS[name], labels)
        shared = self._given.get(name, pm.Flat.dist())
        # A change of size also makes a copy, so the user's distribution never joins a model.
        if not self._given.keys() & labels:
            size = () if shared.ndim else (len(labels),)
            return model.register_rv(
                change_dist_size(shared, size, expand=True), name, dims=DIMS[name]
            )
        entries = [
            model.register_rv(change_dist_size(self._given.get(label, shared), ()), f"{name}_{at}")
            for at, label in enumerate(labels)
        ]
        return pm.Deterministic(name, pt.stack(entries), dims=DIMS[name])
