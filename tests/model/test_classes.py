"""A class of a Bambi model's response that nobody chose."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pymc_lossbayes as lb

pytestmark = pytest.mark.filterwarnings("ignore:The intercept is omitted")

RNG = np.random.default_rng(3)
DOSE = RNG.normal(size=300)
GRADE = np.digitize(0.8 * DOSE + RNG.logistic(size=300), [-1, 0.5])
CLASSES = ["none", "mild", "moderate", "severe"]


def without(empty):
    labels = np.array([x for x in CLASSES if x != empty])[GRADE]
    return pd.DataFrame({"dose": DOSE, "pain": pd.Categorical(labels, CLASSES, ordered=True)})


def slope(frame, family="cumulative", **options):
    return lb.find_minimum(model=bmb.Model("pain ~ dose", frame, family=family, **options))["dose"]


def ordered_logit_slope():
    model = OrderedModel(GRADE, DOSE[:, None], distr="logit")
    return model.fit(method="newton", disp=0).params[0]


@pytest.mark.parametrize("family", ["cumulative", "sratio"])
@pytest.mark.parametrize("empty", ["none", "moderate", "severe"])
def test_an_empty_ordinal_class_is_named(family, empty):
    with pytest.raises(ValueError, match=f"'pain' has no rows in class '{empty}'.*remove_unused"):
        slope(without(empty), family)


def test_dropping_the_class_gives_the_ordered_logit():
    frame = without("moderate")
    frame["pain"] = frame["pain"].cat.remove_unused_categories()
    assert slope(frame) == pytest.approx(ordered_logit_slope(), rel=1e-4)


def test_a_prior_for_all_thresholds_gets_only_a_warning():
    ordered = pm.distributions.transforms.ordered
    prior = bmb.Prior("Normal", mu=np.array([-1.0, 0, 1]), sigma=1, transform=ordered)
    with pytest.warns(UserWarning, match="no rows in class 'moderate'"):
        found = slope(without("moderate"), priors={"threshold": prior})
    assert found == pytest.approx(ordered_logit_slope(), rel=1e-4)


def test_an_empty_unordered_class_is_named_before_the_fit_fails():
    with (
        pytest.warns(UserWarning, match="no rows in class 'mild'"),
        pytest.raises(ValueError, match="no minimum"),
    ):
        slope(without("mild"), "categorical")
