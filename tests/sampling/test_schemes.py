"""The posterior of a mean and of a probability, which have closed forms, through sample_dp."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lossbayes as lb
from tests.support import may_undercover

Y = np.append(np.linspace(-1, 2, 12) ** 3, 26)
BASE = stats.norm(30, 10)
CUT = 25.0


def sample(alpha, draws, *, truncated=False, **options):
    """Draws of F's mean and of F(y ≤ CUT), the minimisers of two squared losses."""

    def loss(y, mean, mass):
        return (y - mean) ** 2 + ((y <= CUT) - mass) ** 2

    base = pm.Normal.dist(BASE.mean(), BASE.std())
    with pm.Model():
        lb.LossLikelihood("y", loss, pm.Flat("mean"), pm.Flat("mass"), observed=Y)
        if truncated:
            options["dp"] = lb.TruncatedDP("F", alpha, base, 500)
        elif alpha:
            options |= {"alpha": alpha, "base": {"y": base}}
        idata = lb.sample_dp(draws, chains=1, cores=1, random_seed=1, progressbar=False, **options)
    assert set(idata.posterior.data_vars) == {"mean", "mass"}
    return idata.posterior["mean"].to_numpy().ravel(), idata.posterior["mass"].to_numpy().ravel()


def assert_closed_form(alpha, mean, mass):
    total = alpha + len(Y)
    first = (Y.sum() + alpha * BASE.mean()) / total
    variance = ((Y @ Y + alpha * BASE.moment(2)) / total - first**2) / (total + 1)
    for values, expected in [(mean, first), ((mean - first) ** 2, variance)]:
        assert abs(values.mean() - expected) < 4 * stats.sem(values)
    beta = stats.beta(12 + alpha * BASE.cdf(CUT), 1 + alpha * BASE.sf(CUT))
    assert stats.kstest(mass, beta.cdf).pvalue > 1e-4


@pytest.mark.parametrize("scheme", ["exact", "stick_breaking", "polya_urn", "gamma_process"])
@pytest.mark.parametrize("alpha", [0, 1e-8, 1, 50, 1e4])
@may_undercover
def test_every_scheme_follows_the_closed_form(scheme, alpha):
    assert_closed_form(alpha, *sample(alpha, 40 if alpha > 50 else 1500, scheme=scheme))


@pytest.mark.parametrize("alpha", [1e-8, 1, 50])
@may_undercover
def test_a_truncated_dp_follows_the_closed_form(alpha):
    assert_closed_form(alpha, *sample(alpha, 1500, truncated=True))


@may_undercover
def test_a_short_truncation_warns_with_its_factor():
    with pytest.warns(UserWarning, match=r"variance by about 2\.00"):
        sample(0, 10, scheme="polya_urn", truncation=13)
