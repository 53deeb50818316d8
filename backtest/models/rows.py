"""The model and its uncertainty, from a row of a table that has a run's variables."""

from collections.abc import Mapping

from backtest.models.heston import DIFFUSION, JUMPS, Bates, Heston
from backtest.models.uncertainty import Uncertainty

ERRORS = ("sd_rate", "sd_kappa", "sd_beta", "corr", "sd_intensity", "sd_variance")


def model_in(row: Mapping[str, float]) -> Heston:
    kind, names = (Bates, DIFFUSION + JUMPS) if "intensity" in row else (Heston, DIFFUSION)
    return kind(**{name: row[name] for name in names}, lambda_=row["lambda"])


def uncertainty_in(row: Mapping[str, float], chi: float) -> Uncertainty:
    return Uncertainty(**{name: float(row[name]) for name in ERRORS if name in row}, chi=chi)
