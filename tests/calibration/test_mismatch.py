import re

import numpy as np
import pytest
from scipy import linalg

import pymc_lossbayes as lb


def test_a_combination_is_seen_where_every_entry_matches(find_eta, regression):
    # Two groups, of which one is far noisier. Each parameter is half their sum or difference.
    sign = np.tile([1.0, -1.0], 500)
    y = np.random.default_rng(0).standard_normal(1000) * (2 + sign)
    design = np.column_stack([sign**2, sign])
    with pytest.warns(UserWarning, match="No single eta.*linear combination") as caught:
        fit = find_eta(model=regression(design, y))
    assert fit.mismatch["b[0]"] == pytest.approx(fit.mismatch["b[1]"], rel=0.08)
    gibbs = np.linalg.inv(2 * fit.eta * design.T @ design)
    reference = np.cov(np.concatenate(fit.reference.posterior["b"].values).T)
    stated = [float(x) for x in re.findall(r"(\d\.\d+) times", str(caught[0].message))]
    np.testing.assert_allclose(stated, np.sqrt(linalg.eigvalsh(gibbs, reference)), rtol=0.05)


@pytest.mark.filterwarnings("error:No single eta")
@pytest.mark.parametrize(("rows", "size", "draws"), [(200, 10, 1000), (4000, 20, 50)])
def test_few_rows_or_few_draws_raise_no_alarm(rows, size, draws, find_eta, regression):
    rng = np.random.default_rng(0)
    design = rng.standard_normal((rows, size))
    model = regression(design, rng.standard_normal(rows))
    reference = lb.sample_dp(draws, model=model, cores=1, random_seed=0, progressbar=False)
    covariance = np.cov(np.concatenate(reference.posterior["b"].values).T)
    ratios = np.sqrt(np.linalg.eigvals(covariance @ design.T @ design))
    assert ratios.max() > 1.5 * ratios.min()
    find_eta("magnitude", model=model, reference=reference)
