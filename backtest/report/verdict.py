"""What a run's statistics say, in a few plain sentences."""

import numpy as np
import xarray as xr

from backtest.analysis.groups import spelt_out
from backtest.bands import BANDS
from backtest.bands.declaration import Band
from backtest.bands.from_model import BOUNDS
from backtest.bands.naive import NAIVE

_FEWEST_IN_A_BUCKET = 30
_UNEVEN = 0.2  # a gap in coverage between maturities that is worth a sentence
_REJECTED = 0.05


def verdict(coverage: xr.Dataset) -> list[str]:
    bounds = coverage.sel(band="bounds")
    if not bounds["quotes"]:
        return ["No quote has been priced, so there is no verdict."]
    bands = [BANDS[name] for name in coverage["band"].values[coverage["quotes"].values > 0]]
    learnt = [band for band in bands if band.learn and band != NAIVE]
    parts = (
        _coverage(bounds),
        _width(bounds),
        _maturities(bounds),
        _tests(bounds),
        *(_learnt(coverage, band) for band in learnt),
        _against_naive(coverage, [BOUNDS, *learnt]) if NAIVE in bands else None,
    )
    return [sentence for sentence in parts if sentence]


def _coverage(bounds: xr.Dataset) -> str:
    level, low, high = bounds.attrs["level"], bounds["coverage_low"], bounds["coverage_high"]
    text = f"The bounds cover {bounds['coverage']:.1%} of {bounds['quotes']:,} quotes"
    if np.isnan(low):
        return (
            f"{text}. There are too few dates to hold that against the level of {100 * level:.4g}%."
        )
    relation = "less than" if high < level else "more than" if low > level else "consistent with"
    text += f" (95% interval: {low:.1%} to {high:.1%}). That is {relation} the level of "
    text += f"{100 * level:.4g}%."
    if bounds["coverage"] < 1:
        text += f" The ask is above the band for {bounds['above']:.1%}, "
        text += f"and the bid below it for {bounds['below']:.1%}."
    return text


def _width(bounds: xr.Dataset) -> str:
    text = f"On average the band is {bounds['width_to_price']:.0%} of the price wide"
    if not np.isnan(bounds["width_to_spread"]):
        text += f", or {bounds['width_to_spread']:.1f} times the spread"
    return text + (
        ". So wide a band says little, whatever it covers."
        if bounds["width_to_price"] > 0.5
        else "."
    )


def _maturities(bounds: xr.Dataset) -> str | None:
    shares = bounds["coverage_by_maturity"].where(
        bounds["quotes_by_maturity"] >= _FEWEST_IN_A_BUCKET
    )
    if not shares.max() - shares.min() > _UNEVEN:
        return None
    worst, best = (shares.sel(maturity=pick("maturity")) for pick in (shares.idxmin, shares.idxmax))
    days = [spelt_out("maturity", share["maturity"].item()) for share in (worst, best)]
    return (
        f"Coverage depends on the time to expiry: it is {worst:.0%} for {days[0]} days, and "
        f"{best:.0%} for {days[1]} days."
    )


def _learnt(coverage: xr.Dataset, band: Band) -> str:
    found = coverage.sel(band=band.name)
    text = f"The {band.label} covers {found['coverage']:.1%}"
    if not np.isnan(found["coverage_low"]):
        text += f" ({found['coverage_low']:.1%} to {found['coverage_high']:.1%})"
    return (
        f"{text}, with an interval score of {found['score']:.0f} against the bounds' "
        f"{coverage['score'].sel(band=BOUNDS.name):.0f}. {band.note}"
    )


def _against_naive(coverage: xr.Dataset, rivals: list[Band]) -> str:
    naive = coverage.sel(band=NAIVE.name)
    scores = {band.label: coverage["matched_score"].sel(band=band.name).item() for band in rivals}
    others = " and ".join(
        f"{v:.0f} for the {label}" for label, v in scores.items() if not np.isnan(v)
    )
    return (
        f"The {NAIVE.label} covers {naive['coverage']:.1%} of the {naive['quotes']:,} quotes that "
        f"have one. On those its interval score is {naive['score']:.0f}, against {others}; lower "
        f"is better. {NAIVE.note}"
    )


def _tests(bounds: xr.Dataset) -> str | None:
    if (bounds["independence_p_by_kind"] < _REJECTED).any():
        return "The misses come in clusters: Christoffersen's test rejects their independence."
    return None
