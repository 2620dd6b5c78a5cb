"""What a calibration returns."""

from dataclasses import dataclass

import pandas as pd

from pymc_lossbayes._compat import InferenceData


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The result of :func:`calibrate_eta`. It prints as a short table.

    Attributes
    ----------
    eta : float
    method : str
        The method that chose η. It is never "auto".
    idata : InferenceData
        The Gibbs posterior at `eta`, from ``pm.sample`` under the model's own priors. The
        parameters of earlier stages are constant in it. None with ``draws=0``.
    reference : InferenceData
        The Dirichlet-process posterior that was passed or computed. With method "posterior", it is
        the Gibbs posterior after ``robustify(narrow=True)``, and the attributes below use the
        model's own priors instead of flat ones.
    history : DataFrame
        One row for each ``eta`` that the method tried, with what it measured there.
    mismatch : Series
        For each matched element, the Gibbs sd at `eta` under flat priors over the reference sd.
    widths : DataFrame
        The width of each element's central 95% interval under flat priors, by η. Like `mismatch`,
        it is NaN where the chains did not converge.
    reference_widths : Series
        The widths of the same intervals in the reference.
    """

    eta: float
    method: str
    idata: InferenceData
    reference: InferenceData
    history: pd.DataFrame
    mismatch: pd.Series
    widths: pd.DataFrame
    reference_widths: pd.Series

    def __repr__(self) -> str:
        columns = {
            "95% width": self.widths.loc[self.eta],
            "reference": self.reference_widths,
            "mismatch": self.mismatch,
        }
        table = pd.DataFrame(columns).to_string(float_format="{:.3g}".format, max_rows=12)
        return f"eta = {self.eta:.4g} (method {self.method!r})\n{table}"
