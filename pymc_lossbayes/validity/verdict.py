"""Say how a sample of H departs from the uniform distribution."""

import numpy as np
import scipy


def ks_pvalue(h: np.ndarray) -> np.ndarray:
    """The Kolmogorov–Smirnov test of uniformity, along the first axis."""
    return scipy.stats.ks_1samp(h, scipy.stats.uniform.cdf, axis=0).pvalue


def coverage(h: np.ndarray, prob: float) -> np.ndarray:
    """The truth is inside the central interval just when H is."""
    return np.mean(np.abs(h - 0.5) <= prob / 2, axis=0)


def verdict(h: np.ndarray, level: float) -> str:
    """Name the fault of one element; a valid posterior gets one with probability under ``level``.

    Under a valid posterior z = Φ⁻¹(H) is standard normal. A shift moves its mean, and a wrong
    width its variance: tests of these tell the two apart, and see a wrong width far sooner than
    the Kolmogorov–Smirnov test, which is kept for every other fault.
    """
    if len(h) < 2:
        return "too few replicates"
    threshold = level / 3
    z = scipy.special.ndtri(h)
    spread = scipy.stats.chi2.cdf(len(z) * z.var(), df=len(z) - 1)
    faults = []
    if scipy.stats.ttest_1samp(z, 0).pvalue < threshold:
        # A large H means that most draws lie below the truth.
        faults.append("shifted down" if z.mean() > 0 else "shifted up")
    if 1 - spread < threshold / 2:
        faults.append("too narrow")
    # A large shift also bunches z, at the last draw; but then the intervals do not over-cover.
    if spread < threshold / 2 and coverage(h, 0.9) > 0.9:
        faults.append("too wide")
    if faults:
        return " and ".join(faults)
    return "wrong shape" if ks_pvalue(h) < threshold else "passes"
