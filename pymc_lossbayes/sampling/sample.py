"""The Dirichlet-process posterior of a minimiser."""

import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from pymc_lossbayes._checks import RandomSeed, count, number, seed_sequence
from pymc_lossbayes._compat import InferenceData
from pymc_lossbayes._messages import progress
from pymc_lossbayes._parallel import check_workers, run_tasks
from pymc_lossbayes.dirichlet import make_scheme
from pymc_lossbayes.model.reading import pymc_model
from pymc_lossbayes.model.rows import row_labels
from pymc_lossbayes.problem.problem import Problem
from pymc_lossbayes.sampling import corrections
from pymc_lossbayes.sampling.chunks import Chunk, Job
from pymc_lossbayes.sampling.doubts import announce, warn_of_doubts
from pymc_lossbayes.sampling.result import Outputs, assemble, check_size
from pymc_lossbayes.solvers.objective import Solution
from pymc_lossbayes.terms.loss_likelihood import loss_terms
from pymc_lossbayes.terms.truncated_dp import TruncatedDP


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
    penalties: Sequence[str] = (),
    cluster: Any = None,
    strata: Any = None,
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
    penalties : sequence of str
        The Potentials that are penalties. Any other Potential is refused.
    cluster, strata : array-like or str, optional
        One label for each row or, for a Bambi model, the name of a column of its data. A cluster's
        rows share one weight, and a stratum keeps its mass.
    correction : {"jackknife"}, optional
        Rescale each parameter's draws to the jackknife's variance, for small samples.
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
        ``observed_data`` and ``constant_data``. The attribute ``solver`` names the path taken.
        After Ctrl-C it holds the draws that were finished.

    Raises
    ------
    ValueError
        If the unweighted fit fails, or the loss does not determine some parameter.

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
    began, total = time.perf_counter(), count("draws", draws) * count("chains", chains)
    check_workers(cores, executor)
    weight_seed, jackknife_seed, output_seed = seed_sequence(random_seed).spawn(3)
    if dp is not None:
        alpha, base, truncation = from_process(dp, model, alpha, base, scheme, truncation)
    check_options(number("alpha", alpha), base, base_at, correction, total)
    cluster, strata = row_labels(model, cluster, strata)

    problem = Problem(
        pymc_model(model),
        stages=stages,
        prior_weight=prior_weight,
        penalties=penalties,
        base=base,
        dp_name=None if dp is None else dp.name,
        cluster=cluster,
        strata=strata,
        restarts=restarts,
        initvals=initvals,
        compile_kwargs=compile_kwargs,
    )
    weights = make_scheme(scheme, problem.units, alpha=alpha, truncation=truncation)
    at_fit = problem.natural(problem.point) if base is not None and base_at == "fit" else None
    job, outputs = Job(problem, weights, at_fit, save_weights), Outputs(problem, model, var_names)
    check_size(job, outputs, total)
    settings = {
        "solver": ", ".join(stage.name for stage in problem.stages),
        "alpha": float(alpha),
        "base": ", ".join(problem.base.names.values()) if problem.base else "",
        "base_at": base_at,
        "scheme": scheme,
        "truncation": weights.truncation or 0,
        "stages": ", ".join(problem.stage_names) if stages is not None else "",
        "prior_weight": float(prior_weight),
        "penalties": ", ".join(problem.penalty_names),
        "clustered": int(cluster is not None),
        "stratified": int(strata is not None),
        "correction": correction or "none",
        "restarts": int(restarts),
    }
    announce(settings, total)

    if correction:
        sd = corrections.jackknife_sd(problem, jackknife_seed, cores=cores, executor=executor)
    chunks = _run(job, total, weight_seed, cores, executor, progressbar)
    solution = Solution(*map(np.concatenate, zip(*(x.draws.solution for x in chunks), strict=True)))
    disagreed = np.concatenate([chunk.draws.disagreed for chunk in chunks])
    warn_of_doubts(problem, solution, disagreed, total)
    if correction:
        solution = solution._replace(point=corrections.rescale(problem, solution, sd))
    settings["sampling_time"] = time.perf_counter() - began
    chains = min(chains, len(solution.point))
    return assemble(outputs, solution, chunks, chains, settings, np.random.default_rng(output_seed))


def _run(
    job: Job,
    total: int,
    seed: np.random.SeedSequence,
    cores: int | None,
    executor: Any,
    progressbar: bool,
) -> list[Chunk]:
    """The chunks in order; after Ctrl-C, those that were finished."""
    finished: dict[int, Chunk] = {}
    try:
        with (
            progress("Solving", total, enabled=progressbar) as advance,
            closing(
                run_tasks(job, job.tasks(total, seed), cores=cores, executor=executor)
            ) as results,
        ):
            for index, chunk in results:
                finished[index] = chunk
                advance(len(chunk.draws.disagreed))
    except KeyboardInterrupt:
        if not finished:
            raise
    return [finished[index] for index in sorted(finished)]


def from_process(
    dp: TruncatedDP, model: Any, alpha: float, base: Any, scheme: str, truncation: int | None
) -> tuple[float, dict[str, Any], int]:
    """The `alpha`, `base` and `truncation` that a TruncatedDP stands for."""
    if not isinstance(dp, TruncatedDP):
        raise TypeError(f"dp must be an lb.TruncatedDP; got {dp!r}.")
    given = {
        "alpha": alpha != 0,
        "base": base is not None,
        "truncation": truncation is not None,
        "scheme": scheme != "exact",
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
    model = pymc_model(model)
    terms = [*loss_terms(model), *(rv.name for rv in model.observed_RVs)]
    if len(terms) > 1:
        raise ValueError(
            "dp is the prior of a single term, and the model has several. Use alpha and base."
        )
    return dp.alpha, dict.fromkeys(terms, dp.base), dp.truncation


def check_options(
    alpha: float, base: Any, base_at: str, correction: str | None, total: int
) -> None:
    """Refuse, by name, what does not combine."""
    if alpha > 0 and base is None:
        raise ValueError(
            "alpha above 0 needs a base measure, such as base={'y': pm.Normal.dist(0, 10)}, with "
            "the name of your term. For the Bayesian bootstrap, leave alpha at 0."
        )
    if base_at not in ("fit", "prior"):
        raise ValueError(f"base_at must be 'fit' or 'prior'; got {base_at!r}.")
    if base_at == "prior" and base is None:
        raise ValueError(
            "base_at='prior' needs a base measure. Pass alpha and base, or leave it out."
        )
    if correction not in (None, "jackknife"):
        raise ValueError(f"correction must be None or 'jackknife'; got {correction!r}.")
    if correction and alpha > 0:
        raise ValueError(
            "correction='jackknife' does not combine with alpha above 0: rescaling to the data's "
            "own variance would cancel the base measure. Leave one of them out."
        )
    if correction and total < corrections.MIN_DRAWS:
        raise ValueError(
            f"correction='jackknife' needs at least {corrections.MIN_DRAWS} draws in all."
        )
