"""Ferguson and Klass's series of the jumps of a gamma process, from the largest down."""

from functools import cache

import numpy as np
import scipy

from pymc_lossbayes.dirichlet.series import Series


class GammaProcess(Series):
    """The ``truncation`` largest jumps Tₖ = E₁⁻¹(Γₖ/(α + n)), normalised, on atoms from Gₙ."""

    @property
    def inflation(self) -> float:
        # The jumps above t have sum (α + n) exp(−t), and their squares 1 + t times that.
        smallest = np.exp(log_inverse_exp1(np.array(self._length / self.concentration)))
        effective_atoms = (self.concentration / (1 + smallest) + 1) * np.exp(-smallest)
        return (self.concentration + 1) / float(np.clip(effective_atoms, 1, self._length))

    def _jumps(self, rng: np.random.Generator) -> np.ndarray:
        arrivals = rng.standard_exponential(self._length).cumsum()
        log_jumps = log_inverse_exp1(arrivals / self.concentration)
        return np.exp(log_jumps - log_jumps[0])


def log_inverse_exp1(values: np.ndarray) -> np.ndarray:
    """log t at which the exponential integral E₁(t) takes each value, to within 1e-7."""
    # E₁(t) = −γ − log t + Ein(t), and Ein(t) vanishes where t would underflow.
    return np.interp(np.log(values), *_ein_table()) - np.euler_gamma - values


@cache
def _ein_table() -> tuple[np.ndarray, np.ndarray]:
    """log E₁(t), increasing, and Ein(t)."""
    log_t = np.linspace(4, -20, 2**15)
    values = scipy.special.exp1(np.exp(log_t))
    return np.log(values), values + np.euler_gamma + log_t
