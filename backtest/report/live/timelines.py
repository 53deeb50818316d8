"""The page's charts over the dates: coverage, implied volatility, and the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.glance import SUMMED, parameters_in
from backtest.analysis.terms import quotient
from backtest.analysis.volatilities import AtTheMoney, at_maturity
from backtest.arrays import Floats
from backtest.bands import bands_in
from backtest.bands.declaration import Band
from backtest.messages import counted
from backtest.models.state import DAYS_PER_YEAR
from backtest.report.live.elements import MARKET, PARAMETER, plain, preferred
from backtest.report.live.observer import Observer
from backtest.variables import Status
from cluster.board import Chart, Question, Series

_WINDOWS = {"1": "each date", "20": "last 20 dates", "all": "all dates so far"}
_DAYS = (7, 30, 60, 91, 182, 365, 730)
_VOLATILITIES = {"variance": "volatility (%)", "rmse": "error in volatility points"}


@dataclass(frozen=True)
class Timelines:
    """Its columns have a row for every planned date. A date that is not done has no numbers."""

    seen: Observer
    band: Band
    question: Question

    def drawing(self) -> dict[str, Any]:
        coverage, of_coverage = self._coverage()
        volatility, of_volatility = self._volatility()
        return {
            "columns": self._states() | of_coverage | of_volatility,
            "charts": [coverage, volatility],
            "small_charts": self._parameters(),
        }

    @cached_property
    def _dates(self) -> list[str]:
        return self.seen.run.store.dates

    @cached_property
    def _bands(self) -> list[Band]:
        return bands_in(self.seen.run.store.columns)

    def _on_all_dates(self, dates: np.ndarray, values: Floats) -> Floats:
        """[planned date, ...], from rows for some of them."""
        spread = np.full((len(self._dates), *values.shape[1:]), np.nan)
        spread[np.array(self._dates, "datetime64[ns]").searchsorted(dates)] = values
        return spread

    def _stacked(self, field: str, *shape: int) -> Floats:
        """[planned date, ...]: a field of the glances."""
        glances = self.seen.glances
        values = np.reshape([getattr(glance, field) for glance in glances.values()], (-1, *shape))
        return self._on_all_dates(np.array(list(glances), "datetime64[ns]"), values)

    def _states(self) -> Series:
        """A date's `revision` changes whenever its smiles do."""
        store, causes = self.seen.run.store, self.seen.run.manifest.failures
        states: list[str | None] = []
        for date in self._dates:
            if store.status(date) == Status.FAILED:
                states.append(f"failed: {causes.get(date, 'unknown')}")
            elif store.status(date) == Status.PENDING:
                states.append("pending")
            else:
                states.append(None if date in self.seen.glances else "done, and being read")
        ends = [store.ledger.checksums[band.upper] for band in self._bands]
        revisions = [store.status(d) + sum(end.get(d, 0) for end in ends) for d in self._dates]
        return {"date": _milliseconds(self._dates), "state": states, "revision": revisions}

    def _coverage(self) -> tuple[Chart, Series]:
        window = preferred("window", _WINDOWS, self.question, "20")
        sums = self._stacked("sums", len(self._bands), len(SUMMED))
        columns: Series = {}
        hover = {"": "{state}"}
        for band, of_band in zip(self._bands, np.moveaxis(sums, 1, 0), strict=True):
            quotes, covered = (of_band[:, SUMMED.index(term)] for term in ("quotes", "covered"))
            name = f"{band.prefix}covered"
            columns |= {
                name: plain(_coverage_over(covered, quotes, "all")),
                f"{name}_in_window": plain(_coverage_over(covered, quotes, window.value)),
                f"{name}_on_date": plain(100 * quotient(covered, quotes)),
                f"{band.prefix}quotes": plain(quotes),
            }
            hover[band.label] = f"{{{name}_on_date:1}}% of {{{band.prefix}quotes:0}}"
            if window.value != "1":
                hover[band.label] += f"; {{{name}_in_window:1}}% over {_WINDOWS[window.value]}"

        lines = {band.label: f"{band.prefix}covered_in_window" for band in self._bands}
        colours = {band.label: band.colour for band in self._bands}
        level = 100 * self.seen.run.manifest.attributes["level"]
        chart = Chart(
            f"Coverage by date, at level {level:.4g}%",
            "% of quotes",
            colours | {"on each date": self.band.colour},
            hover,
            lines={self.band.label: lines.pop(self.band.label)},
            thin={label: [name] for label, name in lines.items()},
            dots={"on each date": f"{self.band.prefix}covered_on_date"},
            level=level,
            limits=(0, 100),
            choice=window,
        )
        return chart, columns

    def _volatility(self) -> tuple[Chart, Series]:
        """The dates that have the chosen maturity are joined. The others stand apart."""
        expiries, width = self._expiries(), 1 + 2 * len(self._bands)
        median = np.median(expiries.maturity) * DAYS_PER_YEAR if expiries.maturity.size else 91
        usual = min(_DAYS, key=lambda days: abs(np.log(days / median)))
        days = preferred("days", {str(n): f"{n} days" for n in _DAYS}, self.question, str(usual))
        found, is_constant = at_maturity(expiries, int(days.value) / DAYS_PER_YEAR)

        first = 1 + 2 * self._bands.index(self.band)
        table = np.column_stack(
            [
                100 * found.volatilities.reshape(-1, width)[:, [0, first, first + 1]],
                found.maturity * DAYS_PER_YEAR,
                found.moneyness,
            ]
        )
        joined, apart = (
            self._on_all_dates(found.date[rows], table[rows]).T
            for rows in (is_constant, ~is_constant)
        )
        names = ("mid", "lower", "upper", "days", "moneyness")
        columns = {f"{k}_iv": plain(values) for k, values in zip(names[:3], joined, strict=False)}
        columns |= {f"nearest_{k}": plain(values) for k, values in zip(names, apart, strict=True)}

        label, lacking = self.band.label, int((~is_constant).sum())
        other = f"{label}, nearest expiry"
        chart = Chart(
            "The band and the market at the money, at a constant maturity",
            "implied volatility (%)",
            {label: self.band.colour, other: self.band.colour, "market": MARKET}
            | {"market, nearest expiry": MARKET},
            {
                "": "{state}",
                "upper end": "{upper_iv:2}%",
                "market": "{mid_iv:2}%",
                "lower end": "{lower_iv:2}%",
                "nearest expiry": "{nearest_days:0} days, at {nearest_moneyness:3} of the forward",
                "its upper end": "{nearest_upper:2}%",
                "its market": "{nearest_mid:2}%",
                "its lower end": "{nearest_lower:2}%",
            },
            band={label: ("lower_iv", "upper_iv")},
            bars={other: ("nearest_lower", "nearest_upper")},
            lines={"market": "mid_iv"},
            dots={"market, nearest expiry": "nearest_mid"},
            caption=(
                f"On {lacking:,} of {counted(is_constant.size, 'date')} the quotes do not lie on "
                f"both sides of {days.value} days and of the forward. Nothing is extrapolated: "
                "the nearest quotes are shown."
                if lacking
                else ""
            ),
            choice=days,
        )
        return chart, columns

    def _expiries(self) -> AtTheMoney:
        nothing = np.zeros(0, "datetime64[ns]"), np.zeros(0), np.zeros(0)
        parts = [glance.expiries for _, glance in sorted(self.seen.glances.items())]
        parts.append(AtTheMoney(*nothing, np.zeros((0, 1 + 2 * len(self._bands)))))
        return AtTheMoney(*map(np.concatenate, zip(*parts, strict=True)))

    def _parameters(self) -> list[Chart]:
        """Each date's own fit, if the study calibrates; otherwise those that priced it."""
        fits = self.seen.fits
        if len(fits):
            names = [*parameters_in(fits.columns), "rmse"]
            problems = {"no fit": [problem or None for problem in fits["problem"]]}
            return [_parameter(name, fits[name], "fitted", problems) for name in names]
        if not self.seen.glances:
            return []
        names = parameters_in(self.seen.run.store.columns)
        table = pd.DataFrame(self._stacked("parameters", len(names)), self._dates, names)
        return [_parameter(name, table[name], "in force", {}) for name in names]


def _parameter(name: str, values: pd.Series, origin: str, texts: Mapping[str, Any]) -> Chart:
    if name in _VOLATILITIES:
        values = 100 * (np.sqrt(values) if name == "variance" else values)
    label = _VOLATILITIES.get(name, name)
    return Chart(
        f"{label}, {origin}",
        "",
        {label: PARAMETER},
        {label: "{value:4}"} | {key: f"{{{key}}}" for key in texts},
        lines={label: "value"},
        columns={"date": _milliseconds(values.index), "value": plain(values, 6), **texts},
    )


def _coverage_over(covered: Floats, quotes: Floats, window: str) -> Floats:
    """In percent, over the last `window` dates that have the band. NaN on the others."""
    rows, shares = quotes > 0, np.full(quotes.size, np.nan)
    length = quotes.size + 1 if window == "all" else int(window)
    sums = pd.DataFrame({"covered": covered[rows], "quotes": quotes[rows]})
    sums = sums.rolling(length, min_periods=1).sum()
    shares[rows] = 100 * sums["covered"] / sums["quotes"]
    return shares


def _milliseconds(dates: Any) -> list[int]:
    return np.array(dates, "datetime64[ms]").astype(np.int64).tolist()
