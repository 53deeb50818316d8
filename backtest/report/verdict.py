"""What a run's statistics say, in a few plain sentences."""

import numpy as np
import xarray as xr

_FEWEST_IN_A_BUCKET = 30
_UNEVEN = 0.2  # a gap in coverage between maturities that is worth a sentence
_REJECTED = 0.05


def verdict(coverage: xr.Dataset) -> list[str]:
    bounds = coverage.sel(band="bounds")
    if not bounds["quotes"]:
        return ["No quote has been priced, so there is no verdict."]
    parts = (
        _coverage(bounds),
        _width(bounds),
        _maturities(bounds),
        _tests(bounds),
        _adapted(coverage),
        _yardstick(coverage),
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
    return (
        f"Coverage depends on the days to expiry: it is {worst:.0%} in the bucket "
        f"'{worst['maturity'].item()}', and {best:.0%} in '{best['maturity'].item()}'."
    )


def _adapted(coverage: xr.Dataset) -> str | None:
    if "adapted" not in coverage["band"] or not (band := coverage.sel(band="adapted"))["quotes"]:
        return None
    text = f"The band adapted to past misses covers {band['coverage']:.1%}"
    if not np.isnan(band["coverage_low"]):
        text += f" ({band['coverage_low']:.1%} to {band['coverage_high']:.1%})"
    return (
        f"{text}, with an interval score of {band['score']:.0f} against the bounds' "
        f"{coverage['score'].sel(band='bounds'):.0f}. It is a forecast of quotes, not a bound."
    )


def _yardstick(coverage: xr.Dataset) -> str | None:
    naive = coverage.sel(band="naive")
    if not naive["quotes"]:
        return None
    names = {"bounds": "the bounds", "adapted": "the adapted band"}
    scores = coverage["matched_score"].to_series().dropna().filter(names).rename(names)
    others = " and ".join(f"{score:.0f} for {name}" for name, score in scores.items())
    best = "the yardstick" if naive["score"] < scores.min() else scores.idxmin()
    verb = "do" if best == "the bounds" else "does"
    return (
        f"A naive yardstick from the last implied volatility covers {naive['coverage']:.1%} of the "
        f"{naive['quotes']:,} quotes that have one. Its interval score is {naive['score']:.0f}, "
        f"against {others} on the same quotes, so {best} {verb} "
        f"{'better' if len(scores) == 1 else 'best'}. It does not know the day's index return, "
        "which the others do, so beating it shows no skill of the model."
    )


def _tests(bounds: xr.Dataset) -> str | None:
    if (bounds["independence_p_by_kind"] < _REJECTED).any():
        return "The misses come in clusters: Christoffersen's test rejects their independence."
    return None
