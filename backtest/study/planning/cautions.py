"""What a reader of a study's results should be warned of."""

import pandas as pd

from backtest.analysis.look_ahead import look_ahead_cause
from backtest.estimation.from_index import SMALL_JUMPS, limits_reached
from backtest.market.trading_days import span
from backtest.study.planning.planner import tally
from backtest.study.settings.whole_study import Study

_GAP = 0.01  # between the spot and the close


def cautions(study: Study, horizons: pd.DataFrame, fits: pd.DataFrame | None) -> list[str]:
    warnings = []
    if cause := look_ahead_cause(study.resolved(), {"own_forward": 0}):
        warnings.append(f"These results look ahead: {cause}.")
    if not horizons.filter(regex="^sd_(?!rate)").any(axis=None):
        warnings.append("Only the rate is uncertain: the study gives neither sd_kappa nor sd_beta.")
    if study.scheme:
        warnings.append("The paper's schemes are not converged: their errors leave out their bias.")
    if study.scheme and study.scheme.driver != "optimal":
        warnings.append(f"With the {study.scheme.driver} driver, lower and upper are not bounds.")
    if study.data.zero_dividend:
        warnings.append("Bids and asks are converted to prices without dividends.")
    if study.model.given_jumps() and study.uncertainty.sd_intensity is None:
        warnings.append("The jumps are taken as certain: the study gives no sd_intensity.")

    held, far = horizons["on_boundary"] > 0, horizons["spot_gap"] > _GAP
    if fits is None:
        limits = _limits_in(horizons[held], study.model.lambda_)
        on_dates = {f"the estimate was held at a limit: {' or '.join(limits)}.": held}
    else:
        on_dates = {
            "the fit was held at the limit of a parameter's range.": held,
            f"an older fit stands in for a missing one ({tally(fits)}).": horizons["fallback"] > 0,
        }
    stale = horizons["stale_spot"]
    on_dates |= {
        "the spot is an earlier day's close. Give the quotes a spot column.": stale,
        f"the quotes' spot is over {_GAP:.0%} from the index's close. Check both files.": far,
    }
    for what, rows in on_dates.items():
        if rows.any():
            dates = horizons.loc[rows, "date"]
            warnings.append(f"On {dates.nunique()} of the dates ({span(dates)}) {what}")
    return warnings


def _limits_in(held: pd.DataFrame, given_lambda: float) -> list[str]:
    """Those that any of these estimates from the index has reached."""
    found = []
    for kappa, beta, rho, lambda_ in held[["kappa", "beta", "rho", "lambda"]].to_numpy():
        limits = limits_reached(kappa, beta, rho)
        if lambda_ > given_lambda:
            limits.append("kappa + sigma lambda = 0")
        found += limits or [SMALL_JUMPS]
    return list(dict.fromkeys(found))
