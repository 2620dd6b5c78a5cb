"""The estimators as formulas, for comparison."""

import numpy as np


def draws(idata, name):
    return idata.posterior[name].to_numpy().ravel()


def augmented(y, d, scores, m0, m1, weights):
    """What ``aipw`` reports under some weights, by name."""

    def mean(values, factor=1):
        return np.average(values, weights=weights * factor)

    treated = mean(m1) + mean(y - m1, d / scores)
    untreated = mean(m0) + mean(y - m0, (1 - d) / (1 - scores))
    return {
        "ate": treated - untreated,
        "att": mean(y - m0, d) - mean(y - m0, (1 - d) * scores / (1 - scores)),
        "mean_treated": treated,
        "mean_untreated": untreated,
        "ratio": treated / untreated,
        "percent_change": 100 * (treated / untreated - 1),
        "odds_ratio": treated / (1 - treated) / (untreated / (1 - untreated)),
    }
