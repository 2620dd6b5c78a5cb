"""A call of ``calibrate_eta``, once its input is read."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_lossbayes._compat import InferenceData
from pymc_lossbayes.model.latent import SampledReading
from pymc_lossbayes.weights import Units


class Request(NamedTuple):
    """What both routes to η need: from the minimum, and from the posterior."""

    reading: SampledReading
    units: Units
    #: The term to calibrate.
    name: str
    match: Sequence[str] | None
    #: The variables of ``.idata``.
    reported: list[str]
    initvals: Mapping[Any, Any] | None
    compile_kwargs: Mapping[str, Any] | None
    #: For ``pm.sample``, with ``draws`` and ``progressbar``.
    sampler: dict[str, Any]
    #: For the reference, the search and the sampler.
    rngs: Sequence[np.random.Generator]
    reference: InferenceData | None
    stages: Sequence[Any] | None
    penalties: Sequence[str]
    restarts: int

    @property
    def progressbar(self) -> bool:
        """Whether to show any."""
        return bool(self.sampler["progressbar"])

    def sampler_options(self, start: Mapping[str, Any] | None) -> dict[str, Any]:
        """All that ``pm.sample`` gets but its model."""
        compile_kwargs = dict(self.compile_kwargs) if self.compile_kwargs else None
        own = {"initvals": start, "compile_kwargs": compile_kwargs, "random_seed": self.rngs[2]}
        return self.sampler | own
