"""The Dirichlet-process posterior of a minimiser."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from pymc_lossbayes._checks import RandomSeed, count, number, seed_sequence
from pymc_lossbayes._compat import InferenceData
from pymc_lossbayes._messages import progress, warn_of_coverage
from pymc_lossbayes._parallel import check_workers, run_tasks, single_threaded
from pymc_lossbayes.engine.problem.blocks import stage_blocks
from pymc_lossbayes.engine.problem.fitted import MAX_ENTRIES, FittedProblem
from pymc_lossbayes.engine.problem.problem import Problem
from pymc_lossbayes.engine.solvers.objective import Solution
from pymc_lossbayes.engine.stages.stage import StageDraws
from pymc_lossbayes.inference.coordinates import choose_coordinates
from pymc_lossbayes.model.reading import Reading
from pymc_lossbayes.model.rows import Rows
from pymc_lossbayes.sampling import corrections, coverage
from pymc_lossbayes.sampling.chunks import Chunk, Job
from pymc_lossbayes.sampling.corrections import JackknifeCorrection, TCorrection
from pymc_lossbayes.sampling.doubts import announce, warn_of_doubts
from pymc_lossbayes.sampling.result import Outputs, assemble, check_size, reportable
from pymc_lossbayes.terms.truncated_dp import TruncatedDP
from pymc_lossbayes.weights import make_scheme
from pymc_lossbayes.weights.schemes import check_scheme

#: A warning is given if a correction cannot take this share of the draws to their goal.
MAX_UNREACHED = 0.02


@dataclass(frozen=True)
class Plan:
    """The options of ``sample_dp`` that say how to draw, once there is a fit."""

    draws: int = 1000
    chains: int = 4
    alpha: float = 0.0
    base_at: str = "fit"
    scheme: str = "exact"
    truncation: int | None = None
    correction: str | None = None
    save_weights: bool = False
    cores: int | None = None
    executor: Any = None
    random_seed: RandomSeed = None
    var_names: Sequence[str] | None = None
    progressbar: bool = True
    #: The reported variables whose coverage earns warnings. By default, all.
    watched: Sequence[str] | None = None
    #: The cure that is named if some draws have no minimum.
    if_unsolved: str = "Bound the parameter, simplify the model, or pass sample_priors=True."
    began: float = field(default_factory=perf_counter)

    @property
    def total(self) -> int:
        """The number of draws in all chains."""
        return int(self.draws * self.chains)

    def check(self, base: Any = None) -> None:
        """Refuse, by name, what is invalid or does not combine."""
        count("draws", self.draws)
        count("chains", self.chains)
        number("alpha", self.alpha)
        check_workers(self.cores, self.executor)
        if self.alpha > 0 and base is None:
            raise ValueError(
                "alpha above 0 needs a base measure, such as base={'y': pm.Normal.dist(0, 10)}, "
                "with the name of your term. For the Bayesian bootstrap, leave alpha at 0."
            )
        if self.base_at not in ("fit", "prior"):
            raise ValueError(f"base_at must be 'fit' or 'prior'; got {self.base_at!r}.")
        if self.base_at == "prior" and base is None:
            raise ValueError(
                "base_at='prior' needs a base measure. Pass alpha and base, or leave it out."
            )
        if self.correction not in (None, "jackknife", "t"):
            raise ValueError(
                f"correction must be None, 't' or 'jackknife'; got {self.correction!r}."
            )
        if self.correction and self.alpha > 0:
            raise ValueError(
                f"correction={self.correction!r} does not combine with alpha above 0: rescaling to "
                "the data's own variance would cancel the base measure. Leave one of them out."
            )
        if self.correction and self.total < corrections.MIN_DRAWS:
            raise ValueError(
                f"correction={self.correction!r} needs at least {corrections.MIN_DRAWS} draws in "
                "all."
            )


def sample_dp(
    draws: int = 1000,
    *,
    chains: int = 4,
    alpha: float = 0.0,
    base: Mapping[str, Any] | None = None,
    base_at: str = "fit",
    dp: TruncatedDP | None = None,
    scheme: str = "exact",
    truncation: int | None = None,
    stages: Sequence[Any] | None = None,
    prior_weight: float = 0.0,
    sample_priors: bool = False,
    penalties: Sequence[str] = (),
    cluster: Any = None,
    strata: Any = None,
    time: Any = None,
    time_blocks: int | None = None,
    sampling_weights: Any = None,
    paired: bool | None = None,
    correction: str | None = None,
    restarts: int = 0,
    save_weights: bool = False,
    cores: int | None = None,
    executor: Any = None,
    random_seed: RandomSeed = None,
    initvals: Mapping[Any, Any] | None = None,
    var_names: Sequence[str] | None = None,
    progressbar: bool = True,
    compile_kwargs: Mapping[str, Any] | None = None,
    model: Any = None,
) -> InferenceData:
    """Draw from the Dirichlet-process posterior of the minimiser of a model's loss.

    Each draw takes random weights w that sum to 1, and minimises ::

        n Σᵢ wᵢ Σ_terms η ℓᵢ(θ)  −  prior_weight · log π(θ)  −  the Potentials in `penalties`

    over the parameters' support. A term is a :func:`LossLikelihood`, or an observed variable, whose
    loss is its negative log-density. The draws are independent.

    Parameters
    ----------
    draws, chains : int
        There are ``chains × draws`` draws. Chains only shape the result for ArviZ.
    alpha : float
        The concentration of the prior DP(α, G₀). At 0, this is the Bayesian bootstrap.
    base : dict, optional
        G₀. It maps the name of a term (its observed values) or of a ``pm.Data`` to a ``.dist()``,
        which may depend on the row and on parameters. Other inputs come from a random row.
    base_at : {"fit", "prior"}
        The parameters inside `base`: the unweighted minimiser, or a prior draw for each draw.
    dp : TruncatedDP, optional
        The prior on the only term's observed values, in place of `alpha`, `base` and `truncation`.
    scheme : {"exact", "stick_breaking", "polya_urn", "gamma_process"}
        How the weights are drawn.
    truncation : int, optional
        The atoms of a draw; for "exact", those from G₀. By default it follows from a tolerance.
    stages : sequence of str, optional
        All terms, in order. Each is minimised over the parameters that no earlier one has fixed,
        under the same weights.
    prior_weight : float
        At 0, priors give only shape, support and start. At 1 they count as in Bayes' rule.
    sample_priors : bool
        Let the priors and penalties count in the spread too. `prior_weight` is then 1, unless it
        is set above 0.
    penalties : sequence of str
        The Potentials that are penalties. Any other Potential is refused.
    cluster, strata : array-like or str, optional
        One label for each row or, for a Bambi model, the name of a column of its data. A cluster's
        rows share one weight, and a stratum keeps its mass. A tuple of two, such as
        ``(firm, year)``, gives crossed clusters.
    time : array-like or str, optional
        A number, date or period for each row. Rows that are near in time may be dependent. With
        `cluster`, the data are a panel.
    time_blocks : int, optional
        The number of blocks into which `time` is cut. By default it is chosen from the dependence
        in the data. Each block should be several times as long as that dependence lasts.
    sampling_weights : array-like or str, optional
        Survey or inverse-probability weights, on any scale. They multiply each draw's weights.
    paired : bool, optional
        Whether the terms share their rows. By default, those with equally many do. For separate
        samples, each of the four options above is a dict by term.
    correction : {"t", "jackknife"}, optional
        For few rows or clusters, or high leverage. "t" maps the draws to the jackknife's covariance
        and gives them t tails, with a longer side for skewed outcomes. `time` and crossed clusters
        imply it. "jackknife" only gives them the jackknife's covariance.
    restarts : int
        Extra starts in each draw, for losses that are not convex.
    save_weights : bool
        Add the group ``dp_draws``, with each draw's weights and base atoms.
    cores : int, optional
        The most processes to use, by default up to 4. They start only if they would save time.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the draws, in place of `cores`.
    random_seed : int or Generator, optional
        The same seed gives the same draws on any number of cores and on any executor.
    initvals : dict, optional
        Where the unweighted fit starts.
    var_names : sequence of str, optional
        The variables to report. By default, all free variables and Deterministics.
    progressbar : bool
    compile_kwargs : dict, optional
        For ``pm.compile``. Only the general path compiles.
    model : pymc.Model or bambi.Model, optional

    Returns
    -------
    InferenceData
        With ``posterior``, ``sample_stats`` (``converged``, ``loss``, ``n_iter``, ``grad_norm``),
        ``degrees_of_freedom``, ``observed_data`` and ``constant_data``. The attribute ``solver``
        names the path taken. After Ctrl-C it holds the draws that were finished.

    Raises
    ------
    ValueError
        If the unweighted fit fails, or the loss does not determine some parameter.

    Warns
    -----
    CoverageWarning
        For each reason to think that the intervals are too narrow.

    References
    ----------
    Rubin (1981), "The Bayesian bootstrap". Newton and Raftery (1994), "Approximate Bayesian
    inference with the weighted likelihood bootstrap". Luo, Stephens, Graham and McCoy,
    "Non-parametric Bayesian inference via loss functions under model misspecification",
    arXiv:2103.04086. Hansen, "Jackknife standard errors for clustered regression".

    Examples
    --------
    >>> import pymc as pm, pymc_lossbayes as lb
    >>> with pm.Model():
    ...     mean = pm.Flat("mean")
    ...     term = lb.LossLikelihood("y", lb.losses.squared, mean, observed=[1, 2, 9])
    ...     idata = lb.sample_dp(random_seed=0, progressbar=False)
    >>> round(float(idata.posterior["mean"].mean()))
    4
    """
    plan = Plan(
        draws=draws,
        chains=chains,
        alpha=alpha,
        base_at=base_at,
        scheme=scheme,
        truncation=truncation,
        correction=correction,
        save_weights=save_weights,
        cores=cores,
        executor=executor,
        random_seed=random_seed,
        var_names=var_names,
        progressbar=progressbar,
    )
    reading = Reading(model)
    if dp is not None:
        plan, base = from_process(dp, reading, plan, base)
    plan.check(base)
    problem = Problem(
        reading,
        Rows(cluster, strata, time, sampling_weights, paired, time_blocks).units(reading),
        stages=stages,
        prior_weight=prior_weight,
        sample_priors=sample_priors,
        penalties=penalties,
        base=base,
        dp_name=None if dp is None else dp.name,
        initvals=initvals,
        compile_kwargs=compile_kwargs,
    )
    # A mistake in these should not wait for the fit, which may wait for a compiler.
    check_scheme(plan.scheme, problem.units, plan.alpha, plan.truncation)
    reportable(problem, reading, var_names)
    return draw(FittedProblem(problem, restarts), reading, plan)


def draw(fitted: FittedProblem, reading: Reading, plan: Plan) -> InferenceData:
    """The draws of a fitted problem, as a result."""
    weight_seed, correction_seed, output_seed = seed_sequence(plan.random_seed).spawn(3)
    problem = fitted.problem
    scheme = make_scheme(plan.scheme, fitted.units, alpha=plan.alpha, truncation=plan.truncation)
    if fitted.units.needs_mapping and plan.correction is None:
        plan = replace(plan, correction="t")
        plan.check()
    at_fit = problem.natural(fitted.point) if problem.base and plan.base_at == "fit" else None
    outputs = Outputs(fitted, reading, plan.var_names).narrowed()
    fitted = outputs.fitted
    job = Job(fitted, scheme, at_fit, plan.save_weights)
    check_size(job, outputs, plan.total)
    settings = _settings(job, plan)
    announce(fitted, settings, plan.total)

    rng = np.random.default_rng(correction_seed)
    workers = {"cores": plan.cores, "executor": plan.executor}
    with single_threaded():
        limit = MAX_ENTRIES if plan.correction == "t" else coverage.MAX_ENTRIES
        information = coverage.Information(fitted, limit, outputs.as_reported)
    degrees = information.freedom.degrees
    correction: JackknifeCorrection | TCorrection | None = None
    if plan.correction == "jackknife":
        correction = JackknifeCorrection(fitted, rng, workers)
    elif plan.correction == "t":
        with single_threaded():
            of_theta = coverage.Information(fitted, limit) if outputs.centred else information
        correction = TCorrection(fitted, of_theta, rng, workers)
        settings["one_step_fits"] = correction.one_step
    chunks = _run(job, plan, weight_seed)
    found = StageDraws.joined([chunk.draws for chunk in chunks])
    warn_of_doubts(fitted, found, plan.total, plan.if_unsolved)
    cure = (
        f"Pass correction='t'{', and leave out alpha and its base measure' if plan.alpha else ''}."
    )
    information.warn(outputs.sources(plan.watched), found.solution, plan.correction, cure)
    if correction:
        with single_threaded():
            _correct(correction, fitted, found.solution, rng)
    if isinstance(correction, TCorrection):
        degrees = correction.degrees * (degrees / of_theta.freedom.degrees)

    settings["sampling_time"] = perf_counter() - plan.began
    chains = min(plan.chains, len(found.solution.point))
    is_known = plan.correction == "t" or any(information.leverages)
    reported = np.where(information.freedom.decided, 0.0, degrees) if is_known else None
    rng = np.random.default_rng(output_seed)
    return assemble(outputs, found, chunks, chains, settings, reported, rng)


def _correct(
    correction: JackknifeCorrection | TCorrection,
    fitted: FittedProblem,
    solution: Solution,
    rng: np.random.Generator,
) -> None:
    """Move the converged draws about the point estimate, in place."""
    draws = solution.point[solution.converged]
    if len(draws) < 2:
        return
    coordinates = choose_coordinates(
        fitted.point,
        (fitted.parameters.lower, fitted.parameters.upper),
        np.vstack([draws, correction.refits]),
        stage_blocks(fitted),
    )
    moved, is_unreached = coordinates.backward(correction.apply(draws, coordinates, rng), draws)
    solution.point[solution.converged] = moved
    if is_unreached.mean() > MAX_UNREACHED:
        warn_of_coverage(
            f"The intervals may be too narrow. In {is_unreached.mean():.0%} of the draws, the "
            "correction asks for fitted values that the model's curve cannot take, so those draws "
            "stop at the nearest curve that it can take. The data barely determine the curve: "
            "simplify it, or give its parameters informative priors and pass sample_priors=True."
        )


def _settings(job: Job, plan: Plan) -> dict[str, Any]:
    """What a result records of the call."""
    problem = job.fitted.problem
    return {
        "solver": ", ".join(stage.name for stage in job.fitted.stages),
        "alpha": float(plan.alpha),
        "base": ", ".join(problem.base.names.values()) if problem.base else "",
        "base_at": plan.base_at,
        "scheme": plan.scheme,
        "truncation": job.scheme.truncation or 0,
        "stages": ", ".join(problem.stage_names),
        "prior_weight": problem.prior_weight,
        "penalties": ", ".join(problem.penalty_names),
        "clustered": int(problem.units.cluster is not None),
        "stratified": int(problem.units.strata is not None),
        "crossed": int(bool(job.fitted.units.crossed)),
        "time_blocks": job.fitted.units.n_blocks,
        "sampling_weighted": int(problem.units.sampling_weights is not None),
        "paired": int(not problem.units.samples),
        "sample_priors": int(problem.sample_priors),
        "correction": plan.correction or "none",
        "restarts": job.fitted.restarts,
    }


def _run(job: Job, plan: Plan, seed: np.random.SeedSequence) -> list[Chunk]:
    """The chunks in order; after Ctrl-C, those that were finished."""
    finished: dict[int, Chunk] = {}
    try:
        with (
            progress("Solving", plan.total, enabled=plan.progressbar) as advance,
            closing(
                run_tasks(
                    job, job.tasks(plan.total, seed), cores=plan.cores, executor=plan.executor
                )
            ) as results,
        ):
            for index, chunk in results:
                finished[index] = chunk
                advance(len(chunk.draws.solution.point))
    except KeyboardInterrupt:
        if not finished:
            raise
    return [finished[index] for index in sorted(finished)]


def from_process(
    dp: TruncatedDP, reading: Reading, plan: Plan, base: Any
) -> tuple[Plan, dict[str, Any]]:
    """The `alpha`, `base` and `truncation` that a TruncatedDP stands for."""
    if not isinstance(dp, TruncatedDP):
        raise TypeError(f"dp must be an lb.TruncatedDP; got {dp!r}.")
    given = {
        "alpha": plan.alpha != 0,
        "base": base is not None,
        "truncation": plan.truncation is not None,
        "scheme": plan.scheme != "exact",
    }
    for option, is_given in given.items():
        if is_given:
            raise ValueError(
                f"{option} does not combine with dp, which sets it. Pass only one of them."
            )
    if dp.has_data or not isinstance(dp.alpha, float):
        raise ValueError(
            f"dp needs a TruncatedDP with a fixed alpha and no data, and {dp.name!r} is not one. "
            "It is the prior: sample_dp updates it with the term's observed values."
        )
    terms = [term.name for term in reading.terms]
    if len(terms) > 1:
        raise ValueError(
            "dp is the prior of a single term, and the model has several. Use alpha and base."
        )
    return replace(plan, alpha=dp.alpha, truncation=dp.truncation), dict.fromkeys(terms, dp.base)
