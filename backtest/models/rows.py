"""The model, its uncertainty and the state, from rows of a table that has a run's variables."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from backtest.errors import number
from backtest.models.heston import DIFFUSION, JUMPS, Bates, Heston
from backtest.models.state import State
from backtest.models.uncertainty import Uncertainty

ERRORS = ("sd_rate", "sd_kappa", "sd_beta", "corr", "sd_intensity", "sd_variance")


def model_in(row: Mapping[str, float]) -> Heston:
    kind, names = (Bates, DIFFUSION + JUMPS) if "intensity" in row else (Heston, DIFFUSION)
    return kind(**{name: row[name] for name in names}, lambda_=row["lambda"])


def uncertainty_in(row: Mapping[str, float], chi: float) -> Uncertainty:
    return Uncertainty(**{name: float(row[name]) for name in ERRORS if name in row}, chi=chi)


def state_in(quotes: pd.DataFrame, maturity: float) -> State:
    """The state at `maturity`, from one date's quotes: linear between expiries, flat beyond."""
    maturity = number("maturity", maturity, above=0)
    expiries = quotes.groupby("maturity")[["spot", "variance", "rate", "dividend"]].median()
    values = {name: np.interp(maturity, expiries.index, expiries[name]) for name in expiries}
    return State(maturity=maturity, **values)
