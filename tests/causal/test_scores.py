"""Scores from splines, the lasso and classifiers."""

import sys
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier, VotingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from examples.paper import generators
from tests.support import may_undercover


def test_splines_agree_with_mgcv(weigh, nhefs):
    # Every 200th fitted value of gam(qsmk ~ ... + s(age, bs = "cr"), binomial, method = "REML").
    mgcv = [0.118873, 0.276974, 0.497772, 0.184828, 0.41616, 0.171537, 0.162719, 0.221675]
    idata = weigh(nhefs.data, "wt82_71", f"qsmk ~ {nhefs.score_terms}", smooth=nhefs.smooth)
    assert_allclose(idata.constant_data["score"][::200], mgcv, atol=2e-4)


def test_a_spline_finds_the_curve_in_any_units(regress):
    data = generators.example1(np.random.default_rng(1), 5000)
    truth = expit(0.4 * data.u1 + 0.4 * data.x2 + 0.8 * data.x3)
    straight, curved, rescaled = (
        regress(frame, treatment="d ~ x1 + x2 + x3", smooth=smooth, draws=100)
        for frame, smooth in ((data, None), (data, "x1"), (data.assign(x1=data.x1 * 1e4), "x1"))
    )
    errors = [np.std(x.constant_data["score"].to_numpy() - truth) for x in (curved, straight)]
    assert errors[0] < errors[1] / 3
    assert_allclose(curved.posterior["ate"], rescaled.posterior["ate"], rtol=1e-4)
    assert abs(curved.posterior["ate"].mean() - 1) < 3 * curved.posterior["ate"].std()
    assert abs(straight.posterior["ate"].mean() - 1) > 3 * straight.posterior["ate"].std()


def test_smooth_needs_a_numeric_column_of_three_values(regress, data):
    data = data.assign(high=data.x1 > 0, side=np.where(data.x1 > 0, "left", "right"))
    with pytest.raises(ValueError, match="'high', which has 2 different values"):
        regress(data, smooth=["high"])
    with pytest.raises(ValueError, match="smooth needs numbers, but 'side'"):
        regress(data, smooth=["side"])


@pytest.mark.parametrize("modifiers", [[], ["x1"]])
def test_a_constant_lasso_score_is_dropped_and_counted(regress, data, modifiers):
    # The score is given two weak predictors, so cross-validation often prefers none.
    options = {"modifiers": modifiers, "var_names": ["psi", "phi", "gamma"], "save_weights": True}
    idata = regress(data, "y ~ x3", "d ~ x1 + x4", propensity="lasso", draws=20, **options)
    gamma, psi, phi = (idata.posterior[name].to_numpy()[0] for name in ("gamma", "psi", "phi"))
    constant = np.abs(gamma[:, 1:]).max(axis=1) < 1e-9
    assert 0 < constant.sum() == idata.posterior.attrs["score_dropped"] < 20
    assert (idata.sample_stats["score_dropped"][0] == constant).all()
    assert_allclose(phi[constant, 0], 0, atol=1e-9)

    m = np.column_stack([np.ones(200), data[modifiers]])
    for at, weights in enumerate(idata.dp_draws["weights"].to_numpy()[0]):
        scores = expit(gamma[at, 0] + data[["x1", "x4"]].to_numpy() @ gamma[at, 1:])
        products = (scores[:, None] * m)[:, int(constant[at]) :]
        design = np.column_stack([data.d.to_numpy()[:, None] * m, products, m[:, 0], data.x3])
        expected = sm.WLS(data.y.to_numpy(), design, weights).fit().params[: m.shape[1]]
        assert_allclose(psi[at], expected, atol=1e-6)


def test_a_priors_support_bounds_the_coefficients_beside_a_lasso(regress, data):
    data = data.assign(y=data.y - data.y.mean() - 0.2)
    priors = dict.fromkeys(["beta", "phi", "psi"], pm.HalfNormal.dist())
    options = {"alpha": 2, "base_at": "prior", "priors": priors, "save_weights": True}
    names = ["beta", "phi", "psi", "gamma"]
    idata = regress(data, "y ~ x3", "d ~ x1 + x4", propensity="lasso", var_names=names, **options)
    dropped = idata.sample_stats["score_dropped"].to_numpy()[0]
    assert 0 < dropped.sum() < 8
    for at in range(8):
        beta, phi, psi, gamma = (idata.posterior[name].to_numpy()[0, at] for name in names)
        saved = {name: x.to_numpy()[0, at] for name, x in idata.dp_draws.data_vars.items()}
        rows = data.iloc[np.r_[np.arange(200), saved["atom_rows"]]]
        scores = expit(gamma[0] + rows[["x1", "x4"]] @ gamma[1:]) * (not dropped[at])
        design = np.column_stack([np.ones(len(rows)), rows.x3, scores, rows.d])
        root = np.sqrt(np.r_[saved["weights"], saved["atom_weights"]])
        expected = nnls(root[:, None] * design, root * np.r_[data.y, saved["atoms_outcome"]])[0]
        assert expected[0] == 0
        assert_allclose(np.r_[beta, phi, psi], expected, atol=1e-8)


@pytest.mark.filterwarnings("ignore:Poor overlap")
@may_undercover
def test_example_2_with_a_short_urn(regress):
    data = generators.example2(np.random.default_rng(0), 50).drop(columns="true_score")
    options = {"propensity": "lasso", "alpha": 5, "scheme": "polya_urn", "truncation": 100}
    with pytest.warns(UserWarning, match="too short"):
        idata = regress(data, "y ~ 1", "d ~ (.)**2", save_weights=True, **options)
    assert idata.constant_data.sizes["confounder"] == 210
    assert (idata.dp_draws["weights"] == 0).any()
    assert idata.sample_stats["converged"].all()


@may_undercover
def test_draws_whose_score_all_but_equals_the_treatment_are_counted(regress):
    data = generators.example2(np.random.default_rng(0), 50).drop(columns="true_score")
    options = {"propensity": "lasso", "var_names": ["ate", "gamma"], "save_weights": True}
    with pytest.warns(UserWarning, match="Poor overlap") as caught:
        idata = regress(data, "y ~ x3", "d ~ (.)**2", draws=20, **options)
    design = sm.add_constant(idata.constant_data["confounders"].to_numpy())
    scores = expit(idata.posterior["gamma"].to_numpy()[0] @ design.T)
    explained = [
        sm.WLS(data.d, np.column_stack([np.ones(50), data.x3, score]), weights).fit().rsquared
        if np.ptp(score) > 0
        else 0
        for score, weights in zip(scores, idata.dp_draws["weights"].to_numpy()[0], strict=True)
    ]
    expected = np.array(explained) > 0.99
    assert 0 < expected.sum() < 20
    assert (idata.sample_stats["score_separates"][0] == expected).all()
    assert f"in {expected.sum()} of 20 draws" in str(caught[-1].message)
    assert set(idata.posterior.data_vars) == {"ate", "gamma"}


def test_the_jackknife_is_refused_for_the_lasso(regress, data):
    with pytest.raises(ValueError, match="does not combine with the solver 'lasso, least_squares'"):
        regress(data, propensity="lasso", correction="jackknife", draws=20)


@pytest.mark.filterwarnings("ignore:Poor overlap")
@may_undercover
def test_a_random_forest_stays_near_the_effect(regress):
    # In-sample scores give about 2.6.
    data = generators.example1(np.random.default_rng(0), 500)
    forest = RandomForestClassifier(20)
    first, again = (regress(data, propensity=forest, draws=3).posterior["ate"] for _ in range(2))
    assert abs(first.mean() - 1) < 3 * 0.14  # The sampling sd at this n.
    assert_allclose(first, again)
    assert not hasattr(forest, "estimators_")
    assert forest.random_state is None


class Witness(ClassifierMixin, BaseEstimator):
    """Records what it is fitted on. Its first column numbers the rows."""

    fits = []  # noqa: RUF012

    def fit(self, features, labels, sample_weight):
        self.rows_, self.weights_ = features[:, 0].astype(int), sample_weight
        return self

    def predict_proba(self, features):
        self.fits.append((self.rows_, self.weights_, features[:, 0].astype(int)))
        return expit(np.outer(features[:, 1], [-1, 1]))


@may_undercover
def test_a_classifier_gets_the_weights_and_never_sees_the_cluster_that_it_scores(regress, data):
    data = data.assign(number=np.arange(200), site=np.arange(200) // 4)
    options = {"cluster": "site", "draws": 1, "save_weights": True}
    idata = regress(data, treatment="d ~ number + x3", propensity=Witness(), **options)
    weights, fits = idata.dp_draws["weights"].to_numpy()[0, 0], Witness.fits[-5:]
    assert sorted(np.concatenate([scored for _, _, scored in fits])) == list(range(200))
    for trained, given, scored in fits:
        assert set(trained // 4).isdisjoint(scored // 4)
        assert_allclose(given, weights[trained] / weights[trained].mean())
    design = sm.add_constant(data[["d", "x1", "x2", "x4"]].assign(score=expit(data.x3)))
    expected = sm.WLS(data.y, design, weights).fit().params["d"]
    assert idata.posterior["ate"].item() == pytest.approx(expected)


@may_undercover
def test_pipelines_searches_and_ensembles_pass_the_weights_on(regress, data):
    # A tree ignores the scale of its columns, and heeds its weights.
    exact = DecisionTreeClassifier(min_samples_leaf=40, random_state=0)
    search = GridSearchCV(exact, {"min_samples_leaf": [40]}, cv=2)
    wrapped = (
        make_pipeline(StandardScaler(), exact),
        search,
        VotingClassifier([("a", exact)], voting="soft"),
    )
    plain, *others = (regress(data, propensity=x, draws=2) for x in (exact, *wrapped))
    for other in others:
        assert_allclose(other.posterior["ate"], plain.posterior["ate"], rtol=1e-5)


@may_undercover
def test_a_learner_can_be_sent_to_a_worker(regress, data):
    class Pickling(ThreadPoolExecutor):
        def submit(self, *call):
            return super().submit(*cloudpickle.loads(cloudpickle.dumps(call)))

    options = {"propensity": DummyClassifier(), "alpha": 1, "draws": 2}
    with Pickling(1) as executor:
        sent = regress(data, executor=executor, cores=None, **options)
    assert_allclose(sent.posterior["ate"], regress(data, **options).posterior["ate"])


def test_classifiers_that_cannot_serve(regress, data):
    with pytest.raises(TypeError, match=r"KNeighborsClassifier\.fit takes no sample_weight"):
        regress(data, propensity=KNeighborsClassifier())
    with pytest.raises(TypeError, match="FrozenEstimator keeps its fit"):
        regress(data, propensity=FrozenEstimator(LogisticRegression().fit(data[["x2"]], data.d)))
    with pytest.raises(ValueError, match="propensity must be"):
        regress(data, propensity=LogisticRegression)
    with pytest.raises(ValueError, match="separates the arms of 'd' even out of fold"):
        regress(data.assign(x3=data.d), propensity=LogisticRegression())
    with pytest.raises(ValueError, match="too few rows of one arm"):
        regress(data.assign(d=data.index == 0), propensity=LogisticRegression())


def test_without_scikit_learn_a_classifier_says_what_to_install(regress, data, monkeypatch):
    classifier = LogisticRegression()
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        regress(data, propensity=classifier)
