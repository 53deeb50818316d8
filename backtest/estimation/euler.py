"""The Euler likelihood of the variance (Cohen and Tegnér, 2018, section 3.1).

    v' - v = (beta - kappa v) h + sigma sqrt(v h) Z

Divided by sqrt(v h) this is a linear regression, so the maximum and the observed information have
closed forms. rho is the realised covariation of log S and log v / sigma, per year.
"""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from backtest.errors import InputError
from backtest.models.heston import Heston
from backtest.models.uncertainty import Uncertainty

MIN_WEEKS = 52
_STEP = 1 / 52
_MAX_RHO = 0.99


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Fitted parameters with their errors, and the weeks (by their Fridays) that they rest on.

    `on_boundary` says that the fit was held at kappa = 0, beta = 0 or |rho| = 0.99.
    """

    model: Heston
    uncertainty: Uncertainty
    sd_sigma: float
    weeks: int
    start: dt.date
    end: dt.date
    on_boundary: bool

    def __str__(self) -> str:
        m, u = self.model, self.uncertainty
        lines = [
            f"{self.weeks} weeks, ending on {self.start} to {self.end}",
            f"{'':<6}{'estimate':>10}{'std. error':>12}",
            f"{'kappa':<6}{m.kappa:>10.4f}{u.sd_kappa:>12.4f}",
            f"{'beta':<6}{m.beta:>10.4f}{u.sd_beta:>12.4f}",
            f"{'theta':<6}{m.theta:>10.4f}",
            f"{'sigma':<6}{m.sigma:>10.4f}{self.sd_sigma:>12.4f}",
            f"{'rho':<6}{m.rho:>10.4f}",
            f"The errors of kappa and beta have the correlation {u.corr:.3f}.",
        ]
        if self.on_boundary:
            lines.append("The fit was held at kappa = 0, beta = 0 or |rho| = 0.99.")
        return "\n".join(lines)


def fit(weeks: pd.DataFrame) -> Estimate:
    """Fit weekly `variance` and `close`. A step to or from an empty week is left out."""
    variance, close = weeks["variance"].to_numpy(), weeks["close"].to_numpy()
    known = weeks.index[~np.isnan(variance)]
    usable = ~np.isnan(np.diff(variance))
    if usable.sum() < MIN_WEEKS - 1:
        raise InputError(
            f"The history is too short: an estimate needs {MIN_WEEKS} completed weeks in a row, "
            f"and there are {usable.sum() + usable.any()}. Give a longer index or a later date."
        )
    v, change = variance[:-1][usable], np.diff(variance)[usable]
    if np.ptp(v) <= 1e-9 * v.max():
        raise InputError(
            "The realised variance never changes, so nothing can be estimated. Check the index."
        )

    weight = 1 / np.sqrt(v * _STEP)
    design = np.c_[-v, np.ones(v.size)] * (_STEP * weight)[:, None]
    (kappa, beta), residual = nnls(design, change * weight)
    sigma = residual / np.sqrt(v.size)
    covariance = sigma**2 * np.linalg.inv(design.T @ design)
    sd_kappa, sd_beta = np.sqrt(covariance.diagonal())

    covariation = np.diff(np.log(close)) * np.diff(np.log(variance))
    if np.isnan(covariation).all():
        raise InputError("rho needs the index's closes, and these weeks have none. Fill them in.")
    rho = np.nanmean(covariation) / (sigma * _STEP)
    return Estimate(
        model=Heston(kappa=kappa, beta=beta, sigma=sigma, rho=np.clip(rho, -_MAX_RHO, _MAX_RHO)),
        uncertainty=Uncertainty(
            sd_kappa=float(sd_kappa),
            sd_beta=float(sd_beta),
            corr=float(covariance[0, 1] / (sd_kappa * sd_beta)),
        ),
        sd_sigma=float(sigma / np.sqrt(2 * v.size)),
        weeks=known.size,
        start=known[0].date(),
        end=known[-1].date(),
        on_boundary=bool(kappa == 0 or beta == 0 or abs(rho) > _MAX_RHO),
    )
