"""The schemes by name, and the checks on their settings."""

from pymc_lossbayes._checks import count, number
from pymc_lossbayes._messages import warn
from pymc_lossbayes.dirichlet.exact import Exact
from pymc_lossbayes.dirichlet.gamma_process import GammaProcess
from pymc_lossbayes.dirichlet.polya_urn import PolyaUrn
from pymc_lossbayes.dirichlet.scheme import Scheme
from pymc_lossbayes.dirichlet.stick_breaking import StickBreaking
from pymc_lossbayes.dirichlet.sticks import MAX_INFLATION
from pymc_lossbayes.dirichlet.units import Units

SCHEMES: dict[str, type[Scheme]] = {
    "exact": Exact,
    "stick_breaking": StickBreaking,
    "polya_urn": PolyaUrn,
    "gamma_process": GammaProcess,
}

#: The most atoms from the base measure in a draw. Each is one more row for the solver.
MAX_BASE_ATOMS = 2_000_000


def make_scheme(name: str, units: Units, *, alpha: float, truncation: int | None) -> Scheme:
    """Set up a scheme, and warn if ``truncation`` is too short. None chooses a safe one."""
    if not isinstance(name, str) or name not in SCHEMES:
        raise ValueError(f"Unknown `scheme` {name!r}. Choose from {', '.join(map(repr, SCHEMES))}.")
    alpha = number("alpha", alpha)
    truncation = None if truncation is None else count("truncation", truncation)
    _check_combination(name, units, alpha, truncation)
    if truncation is None and alpha > MAX_BASE_ATOMS:
        raise _too_many_atoms(alpha, f"over {alpha:.3g}")
    scheme = SCHEMES[name](units, alpha, truncation)
    if scheme.typical_atoms > MAX_BASE_ATOMS:
        raise _too_many_atoms(alpha, f"about {scheme.typical_atoms:,}")
    if (scheme.truncation or 0) > scheme.max_truncation:
        raise ValueError(
            f"`scheme={name!r}` would use {scheme.truncation:,} atoms in each draw, and the limit "
            f"is {scheme.max_truncation:,}. Use `scheme='exact'` with the default `truncation`."
        )
    if scheme.inflation > MAX_INFLATION:
        warn(
            f"`truncation={truncation}` is too short for `scheme={name!r}` at α = {alpha:g} and "
            f"n = {units.total:g}: it multiplies the posterior variance by "
            f"{'up to' if name == 'exact' else 'about'} {scheme.inflation:.2f}. "
            f"The default would be {SCHEMES[name](units, alpha, None).truncation:,}."
        )
    return scheme


def _check_combination(name: str, units: Units, alpha: float, truncation: int | None) -> None:
    for option, codes in {"cluster": units.cluster, "strata": units.strata}.items():
        if codes is not None and alpha > 0:
            raise ValueError(
                f"`{option}` does not combine with `alpha` > 0: an atom from the base measure has "
                "no label. Use `alpha=0`."
            )
        if codes is not None and name != "exact":
            raise ValueError(
                f"`{option}` does not combine with `scheme={name!r}`. Use `scheme='exact'`."
            )
    if name == "exact" and alpha == 0 and truncation is not None:
        raise ValueError(
            "`truncation` does not combine with `scheme='exact'` at `alpha=0`, where nothing is "
            "truncated. Leave it out, or choose another `scheme`."
        )


def _too_many_atoms(alpha: float, needed: str) -> ValueError:
    return ValueError(
        f"At `alpha={alpha:g}` each draw would have {needed} atoms from the base measure, and the "
        f"limit is {MAX_BASE_ATOMS:,}. Lower `alpha` or `truncation`."
    )
