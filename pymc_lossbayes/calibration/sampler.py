"""A sampler that is compiled once, and run at many values of η."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_lossbayes._compat import InferenceData, as_dataset, prefers_nutpie, set_group
from pymc_lossbayes.terms.loss_likelihood import loss_terms

#: The options of ``pm.sample`` that can reuse the compiled sampler. Any other compiles it again.
SERVED = {"draws", "tune", "chains", "cores", "random_seed", "progressbar"}
SERVED |= {"compute_convergence_checks", "target_accept", "nuts_sampler"}


class Sampler:
    """A compiled sampler: nutpie if ``pm.sample`` would use it, and PyMC's step methods otherwise.

    Parameters
    ----------
    model
        A copy of the user's model. Its η is changed in place.
    options
        The user's options for ``pm.sample``.
    """

    def __init__(self, model: pm.Model, name: str, options: Mapping[str, Any]) -> None:
        self._model = model
        self._eta = loss_terms(model)[name].eta
        self._options = {key: value for key, value in options.items() if value is not None}
        self._nuts = {x: options[x] for x in ["target_accept"] if x in self._options}
        compile_kwargs = self._options.get("compile_kwargs")
        default = "nutpie" if prefers_nutpie() and not compile_kwargs else "pymc"
        self._kind = self._options.get("nuts_sampler", default)
        _, chosen = assign_step_methods(model, methods=pm.step_methods.STEP_METHODS)
        self._nutpie = None
        if self._kind == "nutpie" and list(chosen) == [pm.NUTS]:
            import nutpie

            self._nutpie = nutpie.compile_pymc_model(model, initial_points=options.get("initvals"))
        else:
            step_kwargs = {"nuts": self._nuts} if pm.NUTS in chosen else {}
            self._steps = instantiate_steppers(
                model, [], chosen, step_kwargs=step_kwargs, compile_kwargs=compile_kwargs
            )

    def search(self, eta: float, draws: int, tune: int, rng: np.random.Generator) -> InferenceData:
        """Run two chains at η in this process, without any output."""
        options = {"draws": draws, "tune": tune, "chains": 2, "cores": 1, "random_seed": rng}
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        return self._run(eta, options | quiet, quiet=True)

    def final(self, eta: float) -> InferenceData:
        """Sample the final posterior at η, with the user's options."""
        options = self._options
        own = "pymc" if self._nutpie is None else "nutpie"
        is_served = options.keys() <= SERVED | {"initvals", "compile_kwargs"}
        if is_served and options.get("nuts_sampler", own) == own:
            given = options.keys() & SERVED - {"target_accept", "nuts_sampler"}
            return self._run(eta, {key: options[key] for key in given}, quiet=False)
        self._eta.set_value(np.float64(eta))
        return pm.sample(model=self._model, **options)

    def _run(self, eta: float, options: dict[str, Any], *, quiet: bool) -> InferenceData:
        self._eta.set_value(np.float64(eta))
        if self._nutpie is None:
            shared = {x: self._options.get(x) for x in ("initvals", "compile_kwargs")}
            return pm.sample(model=self._model, step=self._steps, quiet=quiet, **shared, **options)
        import nutpie

        idata = nutpie.sample(
            self._nutpie.with_data(**{self._eta.name: np.float64(eta)}),
            draws=options["draws"],
            tune=options.get("tune"),
            chains=options.get("chains", 4),
            cores=options.get("cores"),
            seed=int(options["random_seed"].integers(1, 2**30)),
            save_warmup=False,
            progress_bar=bool(options["progressbar"]),
            **self._nuts,
        )
        # Some nutpie releases also return the transformed values, which are dropped here.
        free = [rv.name for rv in self._model.free_RVs]
        set_group(idata, "posterior", as_dataset(idata.posterior)[free])
        if options.get("compute_convergence_checks", True):
            log_warnings(run_convergence_checks(idata, self._model))
        return idata
