"""Clocks, data and the rows of the benchmark's table."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray

import pymc_lossbayes as lb

#: Runs a job once, and gives its time in seconds.
Timer = Callable[[], float]


class Row(NamedTuple):
    """One job's figure beside its target. `met` is None if the job could not be run."""

    job: str
    times: str
    figure: str
    target: str
    met: bool | None


def faster(job: str, ours: float, peer: float, target: float) -> Row:
    """A row whose target is to be some times faster than a peer. Times are in seconds."""
    times = f"{duration(ours)} against {duration(peer)}"
    return Row(job, times, f"{peer / ours:.1f}× faster", f"{target:g}×", peer / ours >= target)


def within(job: str, ours: float, floor: float, target: float) -> Row:
    """A row whose target is to take at most some times as long as another job."""
    times = f"{duration(ours)} against {duration(floor)}"
    return Row(job, times, f"{ours / floor:.2f}× as long", f"{target:g}×", ours / floor <= target)


def skipped(job: str, reason: str) -> Row:
    """A row for a job whose peer is missing."""
    return Row(job, "", f"skipped: {reason}", "", None)


def duration(seconds: float) -> str:
    """A time to three digits, in a fitting unit."""
    unit, size = next((x for x in (("s", 1), ("ms", 1e-3)) if seconds >= x[1]), ("µs", 1e-6))
    return f"{seconds / size:.3g} {unit}"


def timer(
    job: Callable[[], Any], per: int = 1, clock: Callable[[], float] = time.process_time
) -> Timer:
    """A job's time, shared among `per` draws. By default it is the CPU time of all threads."""

    def seconds() -> float:
        start = clock()
        job()
        return (clock() - start) / per

    return seconds


def in_turns(*timers: Timer, rounds: int = 7) -> list[float]:
    """The least time of each. They take turns, so that a slow spell falls on all alike."""
    times = [[seconds() for seconds in timers] for _ in range(rounds)]
    return np.min(times, axis=0).tolist()


def sample(model: pm.Model, draws: int, **options: Any) -> Any:
    """The public sampler, on one core unless the options say otherwise."""
    defaults = {"chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
    return lb.sample_dp(draws, model=model, **defaults | options)


def per_draw(model: pm.Model, draws: int = 4000, **options: Any) -> Timer:
    """The whole of ``sample_dp``, set-up and result included, over its draws."""
    return timer(lambda: sample(model, draws, **options), per=draws)


def check_agreement(job: str, ours: NDArray, theirs: NDArray, limit: float = 1e-5) -> None:
    """Stop unless two sets of draws agree, in posterior sds: times count only at equal accuracy."""
    error = np.max(np.abs(ours - theirs) / ours.std(axis=0))
    if not error <= limit:
        raise SystemExit(f"{job}: the draws differ from the peer's by {error:.2g} posterior sd.")


def regression_data(n: int, p: int, seed: int = 0) -> tuple[NDArray, NDArray, NDArray]:
    """A design with an intercept, a noisy linear outcome, and labels from a logistic model."""
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((n, p))
    design[:, 0] = 1
    score = design @ np.linspace(-1, 1, p) * np.sqrt(3 / p)
    return design, score + rng.standard_normal(n), (rng.logistic(size=n) < score).astype(float)


def regression(loss: Any, design: NDArray, observed: NDArray, **options: Any) -> pm.Model:
    """A model with the coefficients ``b`` and the term ``y``."""
    with pm.Model() as model:
        score = design @ pm.Normal("b", 0, 10, shape=design.shape[1])
        lb.LossLikelihood("y", loss, score, observed=observed, **options)
    return model
