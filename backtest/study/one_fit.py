"""The public `calibrate`: the fit that a study makes of its first date, for any one date."""

import datetime as dt
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from backtest.errors import BacktestWarning, InputError, calendar_day, choice, number
from backtest.estimation.calibration import Fit, fit_and_smiles, volatilities
from backtest.estimation.fitted_chain import Calibration
from backtest.estimation.smiles import (
    FEWEST_DAYS,
    FEWEST_EXPIRIES,
    FEWEST_QUOTES,
    NoFitReason,
    Smiles,
    Unusable,
)
from backtest.models.heston import DIFFUSION, JUMPS, Bates, Heston
from backtest.models.state import Chain
from backtest.study.inputs.one_chain import read_chain
from backtest.study.settings.loading import load_study
from backtest.study.settings.whole_study import Study
from backtest.study.tasks.fit import chains_to_fit
from backtest.threads import one_thread

_File: TypeAlias = str | os.PathLike[str]
_Tabular: TypeAlias = _File | Sequence[_File] | pd.DataFrame

_MODELS = {"heston": (Heston, DIFFUSION), "bates": (Bates, DIFFUSION + JUMPS)}
_OTHER_FILES = ("index", "rates", "dividends")
_EXPLANATIONS: dict[NoFitReason, str] = {
    "thin chain": f"A fit needs {FEWEST_QUOTES} quotes near the money, with a spread of at most "
    f"half the mid, on {FEWEST_EXPIRIES} expiries that are {FEWEST_DAYS} days or more away. Give "
    "more of the chain, or another date.",
    "arbitrageable chain": "Over a fifth of the quotes near the money admit arbitrage. Check the "
    "columns of the kind, the strike and the prices, or give another date.",
    "failed fit": "The model misses the implied volatilities by over a fifth of their mean. Check "
    "the spot, the rates and the prices' units, or fit fewer maturities with fit_days.",
}


def calibrate(
    quotes: _Tabular,
    *,
    date: str | dt.date | None = None,
    model: Literal["heston", "bates"] = "heston",
    rates: float | _Tabular | None = None,
    dividends: float | _Tabular | None = None,
    index: _Tabular | None = None,
    spot: float | None = None,
    fit_days: Sequence[int] | None = None,
    form: Mapping[str, Any] | None = None,
    calendar: str | None = None,
) -> Calibration:
    """Fit a model and today's variance to the option quotes of `date`, by default the last.

    `rates` and `dividends` are as in a study's [data], and come from put-call parity if they are
    not given. An expiry with calls and puts of one strike is fitted at its parity forward in any
    case. `spot` or `index` is for quotes that carry no spot. `fit_days` is [fewest, most] days to
    expiry. `form` has the keys of a study's [quotes], and those for the other files under "index",
    "rates" and "dividends". `calendar` is that of its [market].
    """
    choice("model", model, list(_MODELS))
    if spot is not None and index is not None:
        raise InputError("spot and index both give the underlying's price. Give one of them.")
    day = None if date is None else calendar_day("date", date)
    spot = None if spot is None else number("spot", spot, above=0)
    if isinstance(rates, str) and rates == "parity":
        rates = None
    study = _study(
        form or {},
        data={"quotes": quotes, "index": index, "rates": rates, "dividends": dividends},
        model={"name": model, "source": "quotes", "fit_days": fit_days},
        market={"calendar": calendar},
    )
    reading = read_chain(study, day, spot)
    for warning in reading.warnings:
        warnings.warn(warning, BacktestWarning, stacklevel=2)

    table = reading.table
    ((day, quoted),) = chains_to_fit(table, study.model.fit_days).items()
    try:
        with one_thread():
            fit, smiles = fit_and_smiles(Smiles.of(*quoted), jumps=model == "bates")
    except Unusable as error:
        raise _no_fit(error.reason, table, study.model.fit_days) from None

    kind, names = _MODELS[model]
    spot = float(table["spot"].median())
    return Calibration(
        model=kind(**{name: getattr(fit.model, name) for name in names}),
        variance=fit.variance,
        rmse=fit.rmse,
        quotes=fit.quotes,
        date=day,
        spot=spot,
        on_boundary=fit.on_boundary,
        notes=tuple(reading.notes),
        smiles=_smiles_table(fit, smiles, table, spot),
        _expiries=_carry(chains_to_fit(table, None)[day][0], spot).groupby("maturity").median(),
    )


def _study(form: Mapping[str, Any], **sections: dict[str, Any]) -> Study:
    """A mistake is reported under the keyword's name, without the study's section."""
    if not isinstance(form, Mapping):
        raise InputError(f'form is {form!r}. Give keys of [quotes], as in {{"symbol": "SPX"}}.')
    if sections["data"]["quotes"] is None:
        raise InputError("quotes is None. Give a path, a list of paths, or a DataFrame.")
    given = {
        name: {key: value for key, value in keys.items() if value is not None}
        for name, keys in sections.items()
    }
    forms = {role: form[role] for role in _OTHER_FILES if role in form}
    forms["quotes"] = {key: value for key, value in form.items() if key not in _OTHER_FILES}
    try:
        return load_study(given | forms)
    except InputError as error:
        section = r"^The study: ((data|model|market)(\.|: ))?"
        raise InputError(re.sub(section, "", str(error))) from None


def _no_fit(
    reason: NoFitReason, table: pd.DataFrame, fit_days: tuple[int, int] | None
) -> InputError:
    days = (table["expiry"] - table["date"]).dt.days
    limit = f", of which fit_days keeps {days.between(*fit_days).sum():,}" if fit_days else ""
    return InputError(
        f"There is no fit on {table['date'].iloc[0]:%Y-%m-%d} ({reason}). It has {len(table):,} "
        f"quotes with {days.min()} to {days.max()} days to expiry{limit}. {_EXPLANATIONS[reason]}"
    )


def _carry(chain: Chain, spot: float) -> pd.DataFrame:
    """The yields give each quote its own forward from the one `spot`."""
    dividend = chain.dividend + np.log(spot / chain.spot) / chain.maturity
    return pd.DataFrame({"maturity": chain.maturity, "rate": chain.rate, "dividend": dividend})


def _smiles_table(fit: Fit, smiles: Smiles, table: pd.DataFrame, spot: float) -> pd.DataFrame:
    chain = smiles.chain
    fitted = _carry(chain, spot).assign(
        kind=np.where(chain.put, "put", "call"),
        strike=chain.strike,
        forward=chain.forward,
        mid_iv=smiles.volatility,
        price_iv=volatilities(fit, chain),
    )
    contracts = table[["expiry", "maturity", "kind", "strike", "bid", "ask"]].astype({"kind": str})
    found = contracts.merge(fitted, on=["maturity", "kind", "strike"])
    return found.sort_values(["maturity", "strike"], ignore_index=True)
