"""Whether quotes look like option prices at all, whoever their vendor is.

A wrong unit moves nearly every price, so each test is loose and goes by the many. The tests know no
yield, and a rate only if the quotes carry it. Their tolerances allow for that.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from backtest.arrays import Floats
from backtest.errors import InputError
from backtest.formula.black_scholes import implied_volatilities, prices
from backtest.market.forms import QuotesForm
from backtest.market.reading import Reading
from backtest.market.table import toml
from backtest.market.times_of_day import maturities
from backtest.messages import counted
from backtest.models.state import Chain

_SAMPLED_DATES, _SAMPLED_QUOTES = (3, 12), 30_000  # of a table: fewer dates where they are large
_NEAREST = 20  # of a date, its quotes nearest the money
_LEAST_VOLATILITY, _USUAL_VOLATILITY, _MOST_VOLATILITY = 0.02, 0.3, 4.0
_MOST_ODD = 1 / 3  # of a date's quotes, and of the dates
_SLOPES = (0.6, 1.3)  # of put less call in the strike: the discount factor
_FORWARD_GAP, _YEARLY_CARRY = 0.05, 0.2  # in logs, between the forward of parity and the spot
_DIVISORS = (10, 100, 1e3, 1e4, 1e6, 1e8, 1e9, 0.1, 0.01, 1e-3, 1e-4)


class Finding(NamedTuple):
    """Of one date. `fault` is empty if it passes, and `remedy` if no other unit would."""

    date: str
    fault: str
    remedy: str


class _Day(NamedTuple):
    chain: Chain
    bid: Floats
    ask: Floats

    def scaled(self, factor: Floats | float) -> "_Day":
        return _Day(self.chain, self.bid * factor, self.ask * factor)

    @property
    def nearest(self) -> np.ndarray:
        distance = np.abs(self.chain.moneyness) / np.sqrt(self.chain.maturity)
        return np.argsort(distance, kind="stable")[:_NEAREST]


def findings(quotes: pd.DataFrame, form: QuotesForm) -> list[Finding]:
    """For a sample of the dates. The quotes need their `maturity`."""
    by_date, found = list(quotes.groupby("date").indices.items()), []
    count = np.clip(_SAMPLED_QUOTES * len(by_date) // max(len(quotes), 1), *_SAMPLED_DATES)
    sample = np.linspace(0, len(by_date) - 1, min(len(by_date), count))
    for date, rows in (by_date[n] for n in sample.round().astype(int)):
        if day := _day(quotes.iloc[rows]):
            fault = _fault(day)
            found.append(Finding(f"{date:%Y-%m-%d}", fault, fault and _remedy(day, form)))
    return found


def verdict(found: list[Finding]) -> list[str]:
    """Raise if many dates fail. A few give a warning, which is returned."""
    if not (failed := [finding for finding in found if finding.fault]):
        return []
    remedy, _ = Counter(finding.remedy for finding in failed).most_common(1)[0]
    first = next(finding for finding in failed if finding.remedy == remedy)
    cause = (
        f"The quotes do not look like option prices on {len(failed):,} of "
        f"{counted(len(found), 'sampled date')}. On {first.date}, {first.fault}."
    )
    if len(failed) <= _MOST_ODD * len(found):
        return [f"{cause} Check that date's rows."]
    overrule = "If they are right as they are, set quotes.check_prices = false."
    if not remedy:
        raise InputError(
            f"{cause} Check the columns and their units, and that the spot is that of the options' "
            f"underlying. {overrule}"
        )
    guess, _, lines = remedy.partition("\n")
    raise InputError(f"{cause} {overrule} More likely, {guess}:\n\n[quotes]\n{lines}")


def check_strikes(ratio: float) -> None:
    """`ratio` is the median of the strike over the spot."""
    if not 0.05 < ratio < 20:
        raise InputError(
            f"The median strike is {ratio:.4g} times the spot. Check that the index is the "
            "options' underlying, or set quotes.strike_divisor."
        )


def warnings_on(reading: Reading, form: QuotesForm) -> list[str]:
    """What a study of these quotes would be told, or stopped with."""
    quotes = reading.table.assign(maturity=maturities(reading.table, reading.calendar))
    try:
        return verdict(findings(quotes, form))
    except InputError as error:
        return [str(error)]


def _day(quotes: pd.DataFrame) -> _Day | None:
    """None if nothing tells the underlying's level."""
    rate = quotes["rate"].fillna(0)
    forward = quotes.get("forward", np.nan) * np.exp(-rate * quotes["maturity"])
    spot = forward.fillna(quotes["spot"])
    chain = Chain.of(quotes.assign(spot=spot, variance=0, rate=rate, dividend=0))
    day = _Day(chain, quotes["bid"].to_numpy(), quotes["ask"].to_numpy())
    if spot.isna().any():  # in any unit, a call and a put cost the same at the forward
        pairs = _pairs(day)
        if not (pairs["gap"].min() < 0 < pairs["gap"].max()):
            return None
        level = pairs["strike"][pairs["gap"].abs().idxmin()]
        day = day._replace(chain=replace(chain, spot=spot.fillna(level).to_numpy()))
    return day


def _fault(day: _Day) -> str:
    chain, ones = day.chain, np.ones(len(day.chain))
    cheap = day.ask < prices(chain, _LEAST_VOLATILITY * ones) / 2
    dear = day.bid > prices(chain, _MOST_VOLATILITY * ones)
    for rows in (day.nearest, slice(None)):
        if (cheap | dear)[rows].mean() > _MOST_ODD:
            if cheap[rows].sum() > dear[rows].sum():
                return "many are far below their intrinsic value, or imply almost no volatility"
            return f"many imply a volatility above {_MOST_VOLATILITY:.0%}, or have none"
    return _parity_fault(day)


def _parity_fault(day: _Day) -> str:
    """Put less call is a line in the strike, with the discount factor as slope and 0 at the
    forward. It is drawn through each expiry's quartiles of the strike."""
    pairs, slopes, gaps = _pairs(day), [], []
    columns = pairs[["strike", "spot", "gap", "spread"]].to_numpy(float)
    for maturity, rows in pairs.groupby("maturity").indices.items():
        strike, spot, gap, spread = columns[rows].T
        low, high = (round(q * (rows.size - 1)) for q in (0.25, 0.75))
        span, slack = strike[high] - strike[low], spread[high] + spread[low]
        if span > 0.02 * spot[low]:
            rise = gap[high] - gap[low]
            is_off = rise + slack < _SLOPES[0] * span or rise - slack > _SLOPES[1] * span
            slopes.append(rise / span if is_off else np.nan)
        error = (np.abs(strike - gap - spot) - spread) / np.maximum(spot, strike)
        gaps.append(np.median(error) > _FORWARD_GAP + _YEARLY_CARRY * maturity)
    if slopes and np.isfinite(slopes).mean() > 0.5:
        return (
            f"put less call changes by {np.nanmedian(slopes):.3g} for each unit of the strike, "
            "where put-call parity has about 1"
        )
    if gaps and np.mean(gaps) > 0.5:
        return "the forward of put-call parity is far from the spot"
    return ""


def _pairs(day: _Day) -> pd.DataFrame:
    """Put less call, and the sum of their half spreads, by maturity and discounted strike."""
    chain, paid = day.chain, day.chain.strike * day.chain.discount
    quotes = pd.DataFrame(
        {"spot": chain.spot, "mid": (day.bid + day.ask) / 2, "half": (day.ask - day.bid) / 2},
        pd.MultiIndex.from_arrays([chain.maturity, paid], names=["maturity", "strike"]),
    )
    both = quotes[chain.put].join(quotes[~chain.put].add_suffix("_call"), how="inner").sort_index()
    both = both.assign(gap=both["mid"] - both["mid_call"], spread=both["half"] + both["half_call"])
    return both.reset_index()


def _remedy(day: _Day, form: QuotesForm) -> str:
    """A guess in words, and its line of TOML. The likeliest volatility settles a tie."""
    distances = {}
    for remedy, other in _other_readings(day, form):
        if not _fault(other):
            near = other.nearest
            mid = (other.bid + other.ask)[near] / 2
            volatility = pd.Series(implied_volatilities(other.chain.take(near), mid))
            distances[remedy] = np.abs(np.log(volatility / _USUAL_VOLATILITY)).fillna(3).mean()
    return min(distances, key=distances.__getitem__, default="")


def _other_readings(day: _Day, form: QuotesForm) -> Iterator[tuple[str, _Day]]:
    chain = day.chain
    if form.price_unit != "underlying":
        remedy = 'the prices are in units of the underlying\nprice_unit = "underlying"'
        yield remedy, day.scaled(chain.spot)
        remedy = 'the prices are in percent of the spot\nprice_unit = "underlying"'
        yield f"{remedy}\nprice_divisor = 100", day.scaled(chain.spot / 100)
    yield 'the prices are in currency\nprice_unit = "currency"', day.scaled(1 / chain.spot)
    for divisor in _DIVISORS:
        unit = f"{divisor:,.0f} times too large"
        if divisor < 1:
            unit = f"{1 / divisor:,.0f} times too small"
        price, strike = (divisor * (d or 1) for d in (form.price_divisor, form.strike_divisor))
        yield f"the prices are {unit}\nprice_divisor = {price:.12g}", day.scaled(1 / divisor)
        other = day._replace(chain=replace(chain, strike=chain.strike / divisor))
        if np.abs(np.median(other.chain.moneyness)) < 1:
            yield f"the strikes are {unit}\nstrike_divisor = {strike:.12g}", other
            both = f"price_divisor = {price:.12g}\nstrike_divisor = {strike:.12g}"
            yield f"prices and strikes are {unit}\n{both}", other.scaled(1 / divisor)
    call, put = (form.kinds.call, form.kinds.put) if form.kinds else ("C", "P")
    remedy = f"calls and puts are swapped\nkinds = {toml({'call': put, 'put': call})}"
    yield remedy, day._replace(chain=replace(chain, put=~chain.put))
