from concurrent.futures import ProcessPoolExecutor

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_lossbayes as lb
from pymc_lossbayes import reporting
from pymc_lossbayes.reporting import held_out
from tests.forking import fork_context
from tests.support import check_loss, data, least_squares, regression

pytestmark = pytest.mark.filterwarnings("ignore::pymc_lossbayes.CoverageWarning")

N = 60
DESIGN, OUTCOMES = data(N, 4)
Y, LABELS = OUTCOMES["real"], OUTCOMES["labels"]
DESIGNS = {"small": DESIGN[:, :2], "large": DESIGN}
ROWS = np.arange(N)


def compare(models, **options):
    defaults = {"draws": 200, "cores": 1, "random_seed": 0, "progressbar": False}
    return lb.compare(models, **defaults | options)


def models(loss=lb.losses.squared, y=Y, **options):
    return {name: regression(loss, x, y, **options) for name, x in DESIGNS.items()}


def press(design, y=Y):
    """The closed form of the squared leave-one-out residuals."""
    hat = design @ np.linalg.pinv(design)
    return ((y - hat @ y) / (1 - np.diag(hat))) ** 2


def refitted(design, groups, weights):
    """The mean squared residual of least squares, refitted without each group."""
    fits = np.array([least_squares(design, Y, weights * (groups != x)) for x in groups])
    return np.average((Y - (design * fits).sum(axis=1)) ** 2, weights=weights)


def likelihood(make, y=Y):
    with pm.Model() as model:
        make(DESIGN[:, :2] @ pm.Flat("b", shape=2), y)
    return model


def normal(mu, y, name="y"):
    pm.Normal(name, mu, 1, observed=y)


def test_least_squares_has_the_closed_form_whatever_eta_is():
    table = compare(models(eta=7))
    expected = pd.Series({name: press(x).mean() for name, x in DESIGNS.items()}).sort_values()
    assert list(table.columns) == ["loss", "difference", "lower", "upper", "p_best"]
    assert list(table.index) == list(expected.index)
    np.testing.assert_allclose(table["loss"], expected, rtol=1e-9)
    np.testing.assert_allclose(table["difference"], expected - expected.min(), rtol=1e-7)
    assert list(table.iloc[0, 1:4]) == [0, 0, 0]


def test_the_interval_is_that_of_a_paired_t_test():
    design, outcomes = data(400, 3)
    y = outcomes["labels"]
    designs = {"a": design[:, :2], "b": design[:, ::2]}
    table = compare(
        {k: regression(lb.losses.squared, x, y) for k, x in designs.items()}, draws=4000
    )
    best, other = (press(designs[name], y) for name in table.index)
    test = stats.ttest_rel(other, best)
    # The corrected draws are evenly spaced quantiles, and only the degrees of freedom differ.
    error = 0.02 * np.ptp(test.confidence_interval())
    np.testing.assert_allclose(table.iloc[1, 2:4], test.confidence_interval(), atol=error)
    np.testing.assert_allclose(table["p_best"], [1 - test.pvalue / 2, test.pvalue / 2], atol=0.005)


def test_a_logistic_model_matches_refits():
    fits = [sm.Logit(LABELS[i != ROWS], DESIGN[i != ROWS]).fit(disp=0).params for i in ROWS]
    score = (DESIGN * fits).sum(axis=1)
    loss = compare(models(lb.losses.logistic, LABELS)).loc["large", "loss"]
    assert loss == pytest.approx(np.mean(np.logaddexp(0, score) - LABELS * score), rel=1e-6)


def test_a_median_matches_refits():
    loss = lb.losses.Quantile(0.5)
    table = compare(models(loss) | {"constant": regression(loss, DESIGN[:, :1], Y)})
    residuals = Y - [np.median(np.delete(Y, i)) for i in ROWS]
    assert table.loc["constant", "loss"] == pytest.approx(check_loss(residuals, ROWS**0 / N, 0.5))


@pytest.mark.parametrize(
    ("options", "groups"),
    [
        ({"cluster": ROWS % 13}, ROWS % 13),
        ({"cluster": ROWS // 5, "strata": ROWS // 20, "sampling_weights": ROWS % 4}, ROWS // 5),
        ({"sampling_weights": ROWS % 4}, ROWS),
        ({"time": ROWS, "time_blocks": 6}, ROWS // 10),
    ],
    ids=["clusters", "survey", "weights", "time"],
)
def test_whole_units_are_left_out(options, groups):
    expected = refitted(DESIGN, groups, options.get("sampling_weights", np.ones(N)))
    assert compare(models(), **options).loc["large", "loss"] == pytest.approx(expected)


def test_all_models_get_the_same_blocks_of_time():
    trend = np.sin(np.arange(600) / 20)
    y = 3 * trend + np.random.default_rng(0).normal(size=600)
    designs = {"trend": np.column_stack([trend**0, trend]), "constant": np.ones((600, 1))}
    both = {name: regression(lb.losses.squared, x, y) for name, x in designs.items()}
    options = {"time": np.arange(600), "draws": 20, "progressbar": False}
    blocks = [lb.sample_dp(model=x, **options).attrs["time_blocks"] for x in both.values()]
    assert blocks[0] > blocks[1]
    given = compare(both, time=options["time"], time_blocks=blocks[1])
    pd.testing.assert_frame_equal(compare(both, time=options["time"]), given)


def test_a_frequency_weight_is_a_repeated_row():
    repeated = np.repeat(ROWS, ROWS % 3)
    loss = compare(models(weights=ROWS % 3)).loc["large", "loss"]
    assert loss == pytest.approx(press(DESIGN[repeated], Y[repeated]).mean())


def test_many_units_are_left_out_in_groups_on_any_workers(monkeypatch):
    monkeypatch.setattr(held_out, "MAX_FOLDS", 20)
    folds = []
    assign = held_out.assign_folds
    monkeypatch.setattr(
        reporting.comparison, "assign_folds", lambda *x: folds.append(assign(*x)) or folds[-1]
    )
    table = compare(models())
    assert list(np.bincount(folds[0])) == 20 * [3]
    assert table.loc["large", "loss"] == pytest.approx(refitted(DESIGN, folds[0], np.ones(N)))
    with ProcessPoolExecutor(2, fork_context()) as workers:
        pd.testing.assert_frame_equal(compare(models(), cores=None, executor=workers), table)


def test_bambi_and_pymc_versions_of_a_model_tie():
    frame = pd.DataFrame({"y": Y, "x": DESIGN[:, 1], "firm": ROWS // 3})
    own = likelihood(lambda mu, y: pm.Normal("other", mu, pm.HalfNormal("sd"), observed=y))
    table = compare({"pymc": own, "bambi": bmb.Model("y ~ x", frame)}, cluster="firm")
    losses = []
    for kept in (firm != frame.firm for firm in range(20)):
        residuals = Y - DESIGN[:, :2] @ least_squares(DESIGN[:, :2], Y, 1.0 * kept.to_numpy())
        losses += [*-stats.norm.logpdf(residuals[~kept], 0, residuals[kept].std())]
    np.testing.assert_allclose(table, 2 * [[np.mean(losses), 0, 0, 0, 0.5]], rtol=1e-6)


def test_a_penalty_counts_in_the_fit_but_not_in_the_loss():
    both = models()
    with both["large"]:
        pm.Potential("ridge", -5 * (both["large"]["b"] ** 2).sum())
    # Each refit keeps the full sample's balance between the mean loss and the penalty.
    hat = DESIGN @ np.linalg.solve(DESIGN.T @ DESIGN + 5 * (N - 1) / N * np.eye(4), DESIGN.T)
    expected = np.mean(((Y - hat @ Y) / (1 - np.diag(hat))) ** 2)
    assert compare(both, penalties=["ridge"]).loc["large", "loss"] == pytest.approx(expected)


@pytest.mark.parametrize("loss", [lb.losses.squared, lb.losses.absolute])
@pytest.mark.parametrize("cluster", [None, ROWS // 4])
def test_a_parameter_of_one_unit_is_refused_until_its_prior_counts(loss, cluster):
    dummy = (1 if cluster is None else 3) > ROWS
    both = models(loss) | {"dummy": regression(loss, np.column_stack([DESIGN, dummy]), Y)}
    with pytest.raises(ValueError, match=r"'dummy' has no held-out loss.*b\[4\].*prior_weight=1"):
        compare(both, cluster=cluster)
    table = compare(both, cluster=cluster, prior_weight=1)
    assert table.loc["dummy", "loss"] == pytest.approx(table.loc["large", "loss"], rel=0.1)


def test_absorbed_fixed_effects_are_refitted_but_cannot_predict_a_new_cluster():
    design, outcomes = data(450, 2)
    y, level = outcomes["real"], np.arange(450) // 3
    with pm.Model() as fixed:
        mu = pm.Flat("a", shape=150)[level] + pm.Flat("b") * design[:, 1]
        lb.LossLikelihood("y", lb.losses.squared, mu, observed=y)
    both = {"fixed": fixed, "pooled": regression(lb.losses.squared, design, y)}
    expected = press(np.column_stack([np.eye(150)[level], design[:, 1]]), y).mean()
    assert compare(both).loc["fixed", "loss"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="when a single cluster is left out"):
        compare(both, cluster=level)


def test_separate_samples_are_averaged_over_all_their_rows():
    both = {}
    for name in ("pooled", "apart"):
        with pm.Model() as both[name]:
            a = pm.Flat("a")
            normal(a, Y[:25])
            normal(a if name == "pooled" else pm.Flat("c"), Y[25:], "z")
    expected = (press(np.eye(2)[1 * (ROWS < 25)]).mean() + np.log(2 * np.pi)) / 2
    assert compare(both).loc["apart", "loss"] == pytest.approx(expected)


def test_a_refit_that_separates_the_classes_is_refused():
    labels = (DESIGN[:, 1] > 0) ^ (DESIGN[:, 1].argmax() == ROWS)
    both = models(lb.losses.logistic, labels)
    with pytest.raises(ValueError, match=f"row {DESIGN[:, 1].argmax()}, .*does not converge"):
        compare(both)
    assert (compare(both, prior_weight=1)["loss"] < np.log(2)).all()


def test_an_impossible_held_out_row_is_refused_until_the_link_prevents_it():
    # The line through the other rows is negative at the last one.
    x = np.r_[np.linspace(0, 1, N - 1), 3]
    counts = np.r_[np.round(20 - 10 * x[:-1]), 2]

    def rates(link):
        both = {}
        for name, column in {"x": x, "noise": DESIGN[:, 1]}.items():
            with pm.Model() as both[name]:
                line = pm.Normal("a", 3) + pm.Flat("b") * column
                pm.Poisson("y", link(line), observed=counts)
        return both

    with pytest.raises(ValueError, match=f"'x'.* row {N - 1}, .*link function"):
        compare(rates(lambda line: line))
    assert list(compare(rates(pm.math.exp)).index) == ["x", "noise"]


def squared(y=Y, design=DESIGN, **options):
    return regression(lb.losses.squared, design, y, **options)


def censored(mu, y):
    pm.Censored("y", pm.Normal.dist(mu, 1), 0, None, observed=y)


def hurdle(mu, y):
    pm.HurdleLogNormal("y", 0.5, mu, 1, observed=y)


def two_terms(mu, y):
    normal(mu, y)
    normal(mu, y, "z")


REFUSED = {
    "the shapes": lambda: (squared(), squared(Y[1:], DESIGN[1:])),
    "values differ in rows": lambda: (squared(), squared(Y[::-1])),
    "frequency weights": lambda: (squared(), squared(weights=ROWS % 3)),
    "different loss functions": lambda: (squared(), regression(lb.losses.absolute, DESIGN, Y)),
    "same settings": lambda: [regression(lb.losses.Quantile(q), DESIGN, Y) for q in (0.5, 0.9)],
    "different loss": lambda: [
        regression(loss, DESIGN, LABELS) for loss in (lb.losses.logistic, lb.losses.poisson)
    ],
    "a loss function and .* continuous": lambda: (squared(), likelihood(normal)),
    "continuous .* discrete": lambda: [
        likelihood(make, LABELS)
        for make in (normal, lambda mu, y: pm.Bernoulli("y", logit_p=mu, observed=y))
    ],
    "censored": lambda: [likelihood(make, Y.clip(0)) for make in (normal, censored)],
    "hurdle": lambda: [likelihood(make, Y.clip(0)) for make in (normal, hurdle)],
    "different terms": lambda: (likelihood(normal), likelihood(two_terms)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_models_that_cannot_be_compared_are_refused(message):
    with pytest.raises(ValueError, match=f"'a' and 'b' cannot be compared.*{message}"):
        compare(dict(zip("ab", REFUSED[message](), strict=True)))


@pytest.mark.parametrize(
    "make",
    [lambda: lb.losses.Huber(1.0), lambda: lb.losses.poisson, lambda: lambda y, mu: (y - mu) ** 2],
)
def test_the_same_loss_is_recognised_with_a_scalar_predictor_and_shared_data(make):
    counts = OUTCOMES["counts"]
    with pm.Model() as constant:
        lb.LossLikelihood("z", make(), pm.Flat("a"), observed=pm.Data("counts", counts))
    table = compare({"constant": constant, "full": regression(make(), DESIGN, counts)})
    assert table["p_best"].sum() == pytest.approx(1)


def test_bad_input_is_explained():
    with pytest.raises(TypeError, match="dict of two or more"):
        compare([squared(), squared()])
    with pytest.raises(TypeError, match="PyMC or a Bambi model") as caught:
        compare({"a": squared(), "b": 3})
    assert "the model 'b'" in caught.value.__notes__[0]
    with pytest.raises(ValueError, match="does not support crossed"):
        compare(models(), cluster=(ROWS % 6, ROWS // 6))
