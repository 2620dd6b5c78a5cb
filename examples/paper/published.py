"""The figures printed by Luo, Stephens, Graham and McCoy.

They are from "Non-parametric Bayesian inference via loss functions under model
misspecification" (arXiv 2103.04086). They are text, so that their rounding is kept.
"""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Published:
    """One table of the paper.

    Parameters
    ----------
    replicates : int
        The number of replicates behind each figure.
    figures : mapping
        By measure and then by row, one figure for each of the study's settings; "-" for none.
    quoted : tuple of str
        The rows that are only quoted, and never run.
    """

    replicates: int
    figures: Mapping[str, Mapping[str, str]]
    quoted: tuple[str, ...] = ()

    def figure(self, measure: str, row: str, column: int) -> str | None:
        """The figure as printed, if the paper has one."""
        line = self.figures.get(measure, {}).get(row)
        figure = line.split()[column] if line else "-"
        return None if figure == "-" else figure


# n = 100 and 10,000 with the right score, then with a wrong one, where the text has p < 1e-6.
VALIDITY = Published(
    replicates=1000,
    figures={
        "Kolmogorov–Smirnov p-value": {
            "alpha=0": "0.8632 0.3998 0.0000 0.0000",
            "alpha=1": "0.4131 0.6121 0.0000 0.0000",
            "alpha=10": "0.0587 0.4595 0.0000 0.0000",
            "alpha=100": "0.0000 0.2917 0.0000 0.0000",
        },
    },
)

# SM is the calibration of Syring and Martin.
QUANTILE_REGRESSION = Published(
    replicates=500,
    figures={
        "Intercept: coverage, %": {
            "DP": "96.0",
            "SM": "92.8",
            "Calibrated Gibbs": "97.8",
        },
        "Slope: coverage, %": {
            "DP": "97.0",
            "SM": "94.9",
            "Calibrated Gibbs": "99.2",
        },
        "Joint coverage, %": {
            "DP": "93.0",
            "SM": "87.9",
            "Calibrated Gibbs": "97.1",
        },
        "Intercept: length × 100": {
            "DP": "71.1",
            "SM": "62.5",
            "Calibrated Gibbs": "93.5",
        },
        "Slope: length × 100": {
            "DP": "36.7",
            "SM": "32.1",
            "Calibrated Gibbs": "49.3",
        },
    },
)

# Scenarios A, B and C, each at n = 20, 50, 100 and 500. Gibbs is at η = 1.
EXAMPLE1 = Published(
    replicates=1000,
    figures={
        "Mean": {
            "Method I": "0.98 0.98 1.01 1.00 0.98 1.01 1.00 1.00 0.62 0.77 0.62 0.61",
            "Method I informative": "1.05 - - - 1.03 - - - 0.79 - - -",
            "Method II": "0.93 0.99 1.00 1.00 1.13 1.01 1.00 1.00 0.45 0.63 0.64 0.63",
            "Method III": "0.95 1.01 0.99 1.00 1.01 0.99 0.99 1.00 0.60 0.63 0.62 0.62",
            "Gibbs": "1.08 0.99 1.00 1.00 0.88 0.99 1.00 1.00 0.86 0.62 0.64 0.63",
        },
        "Variance": {
            "Method I": "1.12 0.13 0.06 0.02 1.23 0.12 0.05 0.01 0.52 0.20 0.09 0.02",
            "Method I informative": "0.35 - - - 0.32 - - - 0.22 - - -",
            "Method II": "13.52 0.11 0.06 0.01 8.40 0.12 0.05 0.01 69.89 0.23 0.09 0.02",
            "Method III": "0.46 0.13 0.05 0.01 0.39 0.12 0.05 0.01 0.68 0.19 0.09 0.02",
            "Gibbs": "0.49 0.13 0.06 0.01 0.37 0.12 0.05 0.01 0.68 0.13 0.11 0.02",
        },
        "Coverage, %": {
            "Method I": "96.5 95.5 95.1 94.9 94.9 95.0 95.0 95.4 93.2 91.2 85.3 25.6",
            "Method I informative": "97.3 - - - 95.9 - - - 95.6 - - -",
            "Method II": "89.3 92.2 93.5 94.2 82.2 89.9 92.7 94.8 77.4 77.2 74.2 20.9",
            "Method III": "92.2 95.0 94.9 93.8 85.4 91.5 94.0 94.7 77.5 81.4 76.8 35.4",
            "Gibbs": "84.4 79.1 80.1 84.6 78.3 84.8 84.0 84.3 66.7 52.5 42.7 4.2",
        },
    },
)

# n = 50 and 100.
EXAMPLE2 = Published(
    replicates=500,
    figures={
        "Bias": {
            "Method II": "0.092 0.037",
            "Method III": "0.253 0.306",
            "BDR-HD": "0.232 0.112",
        },
        "RMSE": {
            "Method II": "0.818 0.576",
            "Method III": "0.634 0.389",
            "BDR-HD": "0.728 0.343",
        },
        "Coverage, %": {
            "Method II": "98.8 98.8",
            "Method III": "93.4 97.0",
            "BDR-HD": "98.0 97.8",
        },
        "Minutes per replicate": {
            "Method II": "1.87 2.51",
            "Method III": "1.81 1.79",
            "BDR-HD": "15.19 32.36",
        },
    },
    quoted=("BDR-HD",),
)

# n = 200, 1,000 and 2,000.
EXAMPLE3 = Published(
    replicates=1000,
    figures={
        "Bias": {
            "Method II": "-0.128 -0.000 0.001",
            "Method III": "-0.007 -0.007 0.001",
            "BCF": "0.021 -0.004 0.001",
            "Tree": "-0.348 -0.366 -0.255",
            "Forest": "0.252 0.060 0.013",
            "Boosting": "-0.147 -0.116 -0.102",
            "Nnet": "-0.089 -0.089 -0.088",
            "Ensemble": "-0.022 -0.080 -0.067",
            "Best": "-0.111 -0.092 -0.089",
        },
        "RMSE": {
            "Method II": "0.322 0.142 0.100",
            "Method III": "0.339 0.137 0.101",
            "BCF": "0.293 0.114 0.080",
            "Tree": "0.448 0.390 0.272",
            "Forest": "0.401 0.153 0.100",
            "Boosting": "0.344 0.179 0.139",
            "Nnet": "0.341 0.168 0.134",
            "Ensemble": "0.317 0.158 0.116",
            "Best": "0.346 0.169 0.135",
        },
        "Coverage, %": {
            "Method II": "88.8 89.7 91.1",
            "Method III": "89.9 95.8 94.5",
            "BCF": "92.3 90.8 89.5",
            "Tree": "91.0 42.3 45.4",
            "Forest": "93.2 94.0 95.4",
            "Boosting": "93.6 90.8 85.2",
            "Nnet": "95.1 92.0 86.4",
            "Ensemble": "96.0 92.8 90.7",
            "Best": "94.4 92.0 86.0",
        },
    },
)

# Scenarios A, B and C, each at n = 100, 200, 500 and 1,000.
EXTREME_SCORES = Published(
    replicates=1000,
    figures={
        "Mean": {
            "Method I": (
                "-0.004 -0.005 -0.010 0.002 0.001 -0.007 0.005 0.003 -0.007 -0.006 0.004 0.000"
            ),
            "Method II": (
                "-0.010 -0.001 0.003 -0.002 -0.001 0.007 -0.002 -0.002 0.038 0.024 0.000 0.002"
            ),
            "Method III": (
                "-0.003 -0.004 0.001 0.004 -0.007 0.006 0.000 -0.008 0.054 -0.008 0.012 0.002"
            ),
            "Bayes-OR": (
                "0.000 -0.001 0.002 -0.004 0.008 0.001 -0.004 -0.007 -0.005 0.002 0.000 0.002"
            ),
        },
        "Variance": {
            "Method I": "0.148 0.067 0.028 0.013 0.154 0.079 0.031 0.015 0.144 0.069 0.043 0.014",
            "Method II": "0.155 0.071 0.030 0.015 0.163 0.080 0.032 0.016 0.233 0.112 0.043 0.023",
            "Method III": (
                "0.145 0.074 0.029 0.014 0.139 0.080 0.032 0.015 0.234 0.109 0.044 0.021"
            ),
            "Bayes-OR": "0.055 0.026 0.010 0.006 0.066 0.031 0.012 0.006 0.087 0.040 0.017 0.008",
        },
        "Coverage, %": {
            "Method I": "94.4 95.2 94.8 94.4 93.8 95.0 95.2 94.5 96.1 94.0 95.2 94.7",
            "Method II": "91.6 93.1 94.4 94.7 91.5 93.0 94.8 95.1 89.2 92.8 94.7 94.3",
            "Method III": "93.6 95.9 95.5 95.8 95.1 94.9 95.9 95.5 91.0 94.6 94.5 95.1",
            "Bayes-OR": "95.2 96.0 95.9 94.4 94.9 94.3 95.2 94.0 94.2 96.0 94.2 95.0",
        },
    },
)
