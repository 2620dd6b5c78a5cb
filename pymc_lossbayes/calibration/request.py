"""The checked arguments of a call to ``calibrate_eta``."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_lossbayes._compat import InferenceData
from pymc_lossbayes.model.latent import SampledReading
from pymc_lossbayes.weights import Units


class Request(NamedTuple):
    """The inputs that ``from_minimum`` and ``from_posterior`` share."""

    reading: SampledReading
    units: Units
    #: The term to calibrate.
    name: str
    match: Sequence[str] | None
    #: The variables of ``.idata``.
    reported: list[str]
    initvals: Mapping[Any, Any] | None
    compile_kwargs: Mapping[str, Any] | None
    #: The options for ``pm.sample``, including ``draws`` and ``progressbar``.
    sampler: dict[str, Any]
    #: One generator each for the reference, the search and the final sampler.
    rngs: Sequence[np.random.Generator]
    reference: InferenceData | None
    stages: Sequence[Any] | None
    penalties: Sequence[str]
    restarts: int

    @property
    def progressbar(self) -> bool:
        """Whether to show progress bars."""
        return bool(self.sampler["progressbar"])

    def sampler_options(self, start: Mapping[str, Any] | None) -> dict[str, Any]:
        """Return all arguments for ``pm.sample`` except the model."""
        compile_kwargs = dict(self.compile_kwargs) if self.compile_kwargs else None
        own = {"initvals": start, "compile_kwargs": compile_kwargs, "random_seed": self.rngs[2]}
        return self.sampler | own
