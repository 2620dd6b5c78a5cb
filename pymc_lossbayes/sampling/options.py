"""Which of sample_dp's options go together."""

from typing import Any

from pymc_lossbayes.problem.reading import pymc_model
from pymc_lossbayes.sampling import jackknife
from pymc_lossbayes.terms.loss_likelihood import loss_terms
from pymc_lossbayes.terms.truncated_dp import TruncatedDP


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
    if correction and total < jackknife.MIN_DRAWS:
        raise ValueError(
            f"correction='jackknife' needs at least {jackknife.MIN_DRAWS} draws in all."
        )
