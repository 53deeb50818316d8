"""What the model and its bounds add to a forecast of S&P 500 quotes: the table of docs/findings.md.

`python -m benchmarks.ablation FOLDER` runs four calibrated studies into FOLDER, or resumes them.
The conformal band is then learnt again from each, with another width in place of the bounds'.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from backtest import Run
from backtest.analysis.paired_test import paired_test
from backtest.arrays import Columns
from backtest.formula.black_scholes import implied_volatilities, prices, vegas
from backtest.models.state import DAYS_PER_YEAR, Chain
from backtest.threads import one_thread
from backtest.variables import covers
from benchmarks.relearnt import LEVEL, conformal_ends, learning_blocks, scores_of
from benchmarks.studies import CHAIN, calibrated_into

LONGEST_FITTED, FIRST_DATE = 182, "2004-01-01"
STUDIES = {
    "lag-1": [],
    "lag-5": ["data.quote_lag=5"],
    "lag-21": ["data.quote_lag=21"],
    "long": [f"model.fit_days=[14,{LONGEST_FITTED}]", "select.days=[366,1100]"],
}
WIDTHS = {
    "price alone": ("price", "price"),
    "formula's width": ("formula_lower", "formula_upper"),
    "bounds' width": ("lower", "upper"),
}
TRAILING_DATES = 250


def forecasts(run: Run, quotes: pd.DataFrame) -> dict[str, np.ndarray]:
    """[lower or upper, quote], without the model and with each width."""
    bands = {"no model": quotes[["informed_lower", "informed_upper"]].to_numpy().T}
    blocks = list(learning_blocks(run))
    for name, (lower, upper) in WIDTHS.items():
        bands[name] = conformal_ends(blocks, partial(_as_bounds, lower, upper))
    return bands


def _as_bounds(lower: str, upper: str, results: Columns) -> Columns:
    if lower == upper:  # no width is known, which is not a width of 0
        return {"lower": results[lower], "upper": np.full_like(results[upper], np.nan)}
    return {"lower": results[lower], "upper": results[upper]}


def marks(run: Run, quotes: pd.DataFrame) -> dict[str, np.ndarray]:
    """The same for long options, whose quotes now only tell how far off the centre tends to be.

    The centre is the model's price, or else the last smile of up to six months. Each end is a
    trailing quantile of the centre's errors, in units of the vega or of a band's width.
    """
    chain = Chain.of(quotes)
    flat = _extrapolated(run, quotes)
    centres = {"no model": (prices(chain, flat), flat)}
    centres |= dict.fromkeys(WIDTHS, (quotes["price"].to_numpy(), quotes["price_iv"].to_numpy()))
    bands = {}
    for name, (centre, volatility) in centres.items():
        lower, upper = WIDTHS.get(name, ("price", "price"))
        width = (quotes[upper] - quotes[lower]).to_numpy()
        unit = width if lower != upper else np.nan_to_num(vegas(chain, volatility) * volatility)
        unit = unit + 0.05 * unit[: len(unit) // 100].mean()  # a floor, from the first dates
        errors = (quotes["bid"].to_numpy() - centre) / unit
        bands[name] = (centre + unit * _trailing_quantiles(quotes["date"], errors)).clip(min=0)
    return bands


def _extrapolated(run: Run, quotes: pd.DataFrame) -> np.ndarray:
    """The last date's volatility on its longest fitted expiry, as many standard deviations out."""
    short = pd.concat(pd.DataFrame(block.market.quotes) for block in learning_blocks(run))
    short = short.assign(dividend=short["dividend"] - short["basis"].fillna(0) / short["maturity"])
    chain = Chain.of(short)
    short["iv"] = implied_volatilities(chain, short["bid"].to_numpy())
    short["z"] = chain.moneyness / np.sqrt(chain.maturity)
    is_fitted = chain.maturity * DAYS_PER_YEAR < LONGEST_FITTED + 0.5
    short = short[is_fitted & short["iv"].notna() & (chain.put == (chain.moneyness > 0))]
    short = short[short.groupby(["date", "expiry"])["iv"].transform("size") >= 8]
    short = short[short["expiry"] == short.groupby("date")["expiry"].transform("max")]
    smiles = dict(list(short.sort_values("z").groupby("date")))
    dates, chain = pd.DatetimeIndex(smiles), Chain.of(quotes)
    found = np.full(len(quotes), np.nan)
    for date, rows in quotes.groupby("date").indices.items():
        if before := dates.searchsorted(date):
            smile = smiles[dates[before - 1]]
            moneyness = chain.moneyness[rows] + np.log(smile["spot"].iloc[0] / chain.spot[rows])
            found[rows] = np.interp(moneyness / np.sqrt(chain.maturity[rows]), smile.z, smile.iv)
    return found


def _trailing_quantiles(dates: pd.Series, errors: np.ndarray) -> np.ndarray:
    starts = [*np.unique(dates, return_index=True)[1], len(dates)]
    found = np.full((2, len(dates)), np.nan)
    for n in range(20, len(starts) - 1):
        past = errors[starts[max(n - TRAILING_DATES, 0)] : starts[n]]
        ends = np.nanquantile(past, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
        found[:, starts[n] : starts[n + 1]] = ends[:, None]
    return found


def row(title: str, quotes: pd.DataFrame, bands: dict[str, np.ndarray]) -> str:
    """Each band's score and coverage. A p-value is against the column named before it."""
    kept = (quotes["date"] >= FIRST_DATE) & np.isfinite(list(bands.values())).all(axis=(0, 1))
    quotes, scores, cells = quotes[kept], {}, []
    counts = quotes.groupby("date").size().to_numpy(float)
    for name, ends in bands.items():
        scores[name] = scores_of(quotes, ends[:, kept])
        covered = covers(*ends[:, kept], quotes["bid"], quotes["ask"])
        cell = f"{scores[name].mean():.2f} ({covered.mean():.1%}"
        if name != "no model":
            rival = "no model" if name == "price alone" else "price alone"
            sums = (scores[name] - scores[rival]).groupby(quotes["date"]).sum().to_numpy()
            cell += f", p = {paired_test(sums, counts).p:.3f}"
        cells.append(cell + ")")
    return f"| {title} | {len(quotes):,} | {' | '.join(cells)} |"


def main(folder: Path) -> None:
    print(f"| Study | Quotes | no model | {' | '.join(WIDTHS)} |\n{'|---' * 6}|", flush=True)
    for name, settings in STUDIES.items():
        run = calibrated_into(folder / name, CHAIN, *settings)
        quotes = run.results.to_dataframe().reset_index(drop=True)
        with one_thread():
            print(row(name, quotes, forecasts(run, quotes)), flush=True)
            if name == "long":
                print(row("long, marked", quotes, marks(run, quotes)), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
