"""Mistaken uses of `cluster` and `strata`, and the remedies that their messages name."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm

import pymc_lossbayes as lb
from tests.support import may_undercover, regression

QUIET = {"chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}


def variance_of_mean(y, **options):
    with pm.Model() as model:
        lb.LossLikelihood("y", lb.losses.squared, pm.Flat("mean"), observed=y)
    return lb.sandwich_cov(model=model, **options).iloc[0, 0]


class TestMultiIndex:
    INDEX = pd.MultiIndex.from_product([range(20), range(15)], names=["firm", "year"])
    FIRM, YEAR = np.array(INDEX.codes)
    RNG = np.random.default_rng(0)
    Y = RNG.normal(size=20)[FIRM] + RNG.normal(size=15)[YEAR] + RNG.normal(size=300)

    @pytest.mark.parametrize("cluster", [INDEX, {"y": INDEX}], ids=["plain", "by term"])
    def test_it_warns_and_keeps_one_cluster_for_each_cell(self, cluster):
        with pytest.warns(UserWarning, match="MultiIndex.*get_level_values.*to_flat_index"):
            found = variance_of_mean(self.Y, cluster=cluster)
        assert found == pytest.approx(variance_of_mean(self.Y, cluster=np.arange(300)))
        assert found == variance_of_mean(self.Y, cluster=self.INDEX.to_flat_index())

    def test_its_levels_can_be_crossed(self):
        crossed = self.INDEX.get_level_values(0), self.INDEX.get_level_values(1)
        expected = variance_of_mean(self.Y, cluster=(self.FIRM, self.YEAR))
        assert variance_of_mean(self.Y, cluster=crossed) == pytest.approx(expected)

    def test_a_treatment_effect_warns_too(self):
        frame = pd.DataFrame({"y": self.Y, "d": self.FIRM % 2}, self.INDEX)
        with pytest.warns(UserWarning, match="`cluster` is a MultiIndex"):
            lb.causal.ipw(frame, "y", "d ~ 1", cluster=frame.index, draws=5, **QUIET)


@may_undercover
def test_a_subpopulation_of_a_survey_keeps_all_rows():
    rng = np.random.default_rng(1)
    village = np.arange(240) // 10
    y = rng.normal(size=24)[village] + rng.normal(size=240)
    inside = (rng.random(240) < 0.5) & (village % 5 > 0)
    design = {"cluster": village, "strata": village // 3, "sampling_weights": rng.gamma(4, 1, 240)}
    inside &= village != 1
    with pytest.raises(ValueError, match="only one cluster.*subpopulation.*`sampling_weights`"):
        variance_of_mean(y[inside], **{name: x[inside] for name, x in design.items()})

    # The linearised variance of a domain's mean counts the empty clusters, with totals of 0.
    w = design["sampling_weights"] * inside
    totals = np.bincount(village, w * (y - w @ y / w.sum()) / w.sum())
    expected = 3 * totals.reshape(8, 3).var(axis=1, ddof=1).sum()
    assert variance_of_mean(y, **design | {"sampling_weights": w}) == pytest.approx(expected)


def trial(*blocks, repeats=30):
    """An experiment that repeats some patterns of assignment, one in each block."""
    rng = np.random.default_rng(2)
    patterns = blocks * repeats
    block = np.repeat(np.arange(len(patterns)), [len(x) for x in patterns])
    d = np.concatenate([rng.permutation(x) for x in patterns])
    y = 2 * rng.normal(size=len(patterns))[block] + d + rng.normal(size=len(d))
    return pd.DataFrame({"block": block, "d": d, "y": y})


def effect(frame, outcome="y ~ 1", draws=5, **options):
    return lb.causal.aipw(frame, outcome, "d ~ 1", draws=draws, **QUIET, **options).posterior["ate"]


class TestBlocksAsStrata:
    @pytest.mark.parametrize(
        "blocks", [[[0, 1]], [[0, 0, 1]], [[0, 0, 1, 1]], [[0, 1], [0, 1, 1]]], ids=str
    )
    def test_small_balanced_blocks_warn(self, blocks):
        with pytest.warns(UserWarning, match="treatment 'd' is balanced.*as `cluster=`"):
            effect(trial(*blocks), strata="block")

    def test_so_do_pairs_of_clusters(self):
        villages = trial([0, 1])
        people = villages.loc[villages.index.repeat(3)].reset_index(names="village")
        with pytest.warns(UserWarning, match="matched pairs"):
            effect(people, cluster="village", strata="block")

    @may_undercover
    def test_so_does_a_regression(self):
        frame = trial([0, 1])
        line = regression(lb.losses.squared, sm.add_constant(frame.d.to_numpy(float)), frame.y)
        for model in (line, bmb.Model("y ~ d", frame)):
            with pytest.warns(UserWarning, match="matched pairs"):
                lb.sandwich_cov(model=model, strata=frame.block)

    @pytest.mark.parametrize("outcome", ["y ~ 1", "y ~ C(block)"])
    def test_pairs_as_clusters_give_the_paired_standard_error(self, outcome):
        frame = trial([0, 1])
        gains = (frame.y * (2 * frame.d - 1)).groupby(frame.block).sum()
        # The sd of a mean under flat Dirichlet weights, and four errors of its estimate.
        expected = np.sqrt(gains.var(ddof=0) / 31)
        found = effect(frame, outcome, 2000, cluster="block", correction=None).std()
        assert found == pytest.approx(expected, rel=4 / np.sqrt(2 * 2000))

    @pytest.mark.parametrize(
        "frame",
        [
            trial([0, 1], [0, 1], [0, 0], [1, 1], repeats=10),
            trial([0, 1] * 10, repeats=6),
            trial([0, 0, 1, 1], repeats=4),
        ],
        ids=["unbalanced", "large", "possibly by chance"],
    )
    def test_other_strata_do_not_warn(self, frame, recwarn):
        effect(frame, strata="block")
        assert not [x for x in recwarn if "matched pairs" in str(x.message)]
