"""What a run's statistics say, in a few plain sentences."""

import numpy as np
import xarray as xr

from backtest.analysis.groups import spelt_out
from backtest.analysis.paired_test import SIGNIFICANCE
from backtest.bands import BANDS
from backtest.bands.declaration import Band
from backtest.bands.from_model import BOUNDS
from backtest.messages import counted
from backtest.report.pairings import Pair, all_pairs, judged_pairs, stronger_benchmark
from backtest.report.phrases import TOO_FEW, outcome, p_clause

_FEWEST_IN_A_BUCKET = 30
_UNEVEN = 0.2  # a gap in coverage between maturities that is worth a sentence
_WIDEST = 0.15  # a wider confidence interval of coverage is too vague to support a level


def verdict(coverage: xr.Dataset) -> list[str]:
    """The verdict's paragraphs."""
    bounds = coverage.sel(band=BOUNDS.name)
    if not bounds["quotes"]:
        return ["No quote has been priced, so there is no verdict."]
    bands = [BANDS[name] for name in coverage["band"].values[coverage["quotes"].values > 0]]
    forecasts = [band for band in bands if band.role == "forecast"]
    paragraphs = [
        _joined(f"The bounds cover {_coverage(bounds)}", _sides(bounds), _clusters(bounds)),
        _joined(_width(bounds), _maturities(bounds)),
        *(
            f"The {band.label} covers {_coverage(coverage.sel(band=band.name))} {band.note}"
            for band in forecasts
        ),
        _joined(*(_benchmark(coverage, band) for band in bands if band.role == "benchmark")),
        _stronger(coverage),
        *(_joined(_scores(pair), _exceptions(pair)) for pair in judged_pairs(coverage)),
    ]
    return [paragraph for paragraph in paragraphs if paragraph]


def _joined(*sentences: str | None) -> str:
    return " ".join(sentence for sentence in sentences if sentence)


def _coverage(found: xr.Dataset) -> str:
    """One band's coverage, and whether it meets the level."""
    level, low, high = found.attrs["level"], found["coverage_low"], found["coverage_high"]
    stated = f"the level of {100 * level:.4g}%"
    text = f"{found['coverage']:.1%} of {counted(found['quotes'].item(), 'quote')}"
    if not np.isnan(low):
        text += f" (95% interval: {low:.1%} to {high:.1%})"
    if high < level or low > level:
        text += f". That is {'less' if high < level else 'more'} than {stated}."
        return _joined(text, _kupiec_accepts(found))
    if not high - low <= _WIDEST:
        text += f". There are {TOO_FEW} whether that meets {stated}."
    elif _kupiec_rejects(found):
        text += f". That neither shows nor rules out {stated}."
    else:
        text += f". That is consistent with {stated}."
    return _joined(text, _kupiec_rejects(found))


def _kupiec_rejects(found: xr.Dataset) -> str | None:
    """An explanation, if Kupiec's test rejects the level although the interval holds it."""
    p_values = found["kupiec_p_by_kind"].to_series()
    if not p_values.min() < SIGNIFICANCE:
        return None
    kind = p_values.idxmin()
    alone = found.sel(kind=kind)
    text = (
        f"Kupiec's test rejects the level for the {kind}s ({p_clause(p_values[kind])}), of which "
        f"{alone['coverage_by_kind']:.1%} are covered"
    )
    low, high = alone["coverage_low_by_kind"], alone["coverage_high_by_kind"]
    if high < found.attrs["level"] or low > found.attrs["level"]:
        return f"{text}, and so does their own interval ({low:.1%} to {high:.1%})."
    return (
        f"{text}, but it takes the dates as independent. The interval allows for misses that come "
        "in runs, and so asks for more evidence."
    )


def _kupiec_accepts(found: xr.Dataset) -> str | None:
    """An explanation, if Kupiec's test accepts the level although the interval excludes it."""
    least = found["kupiec_p_by_kind"].to_series().min()
    if not least >= SIGNIFICANCE:
        return None
    return (
        f"Kupiec's test, which takes calls and puts apart, does not reject the level "
        f"({p_clause(least)}), so the evidence is slight."
    )


def _sides(bounds: xr.Dataset) -> str | None:
    if bounds["coverage"] == 1:
        return None
    return (
        f"The ask is above the band for {bounds['above']:.1%}, and the bid below it for "
        f"{bounds['below']:.1%}."
    )


def _clusters(bounds: xr.Dataset) -> str | None:
    if (bounds["independence_p_by_kind"] < SIGNIFICANCE).any():
        return "The misses come in clusters: Christoffersen's test rejects their independence."
    return None


def _width(bounds: xr.Dataset) -> str:
    text = f"On average the band is {bounds['width_to_price']:.0%} of the price wide"
    if not np.isnan(bounds["width_to_spread"]):
        text += f", or {bounds['width_to_spread']:.1f} times the spread"
    if bounds["width_to_price"] > 0.5:
        text += ". So wide a band says little, whatever it covers"
    return f"{text}."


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


def _benchmark(coverage: xr.Dataset, band: Band) -> str:
    share, quotes = (coverage[name].sel(band=band.name) for name in ("coverage", "quotes"))
    return f"The {band.label} covers {share:.1%} of {counted(quotes.item(), 'quote')}. {band.note}"


def _stronger(coverage: xr.Dataset) -> str | None:
    """Which benchmark the model's bands are compared with, and why."""
    stronger = stronger_benchmark(coverage)
    if stronger is None:
        return None
    rivals = [
        pair
        for pair in all_pairs(coverage)
        if pair.band.role == "benchmark" and stronger in (pair.band, pair.versus)
    ]
    text = f"The model is compared with the {stronger.label}"
    if rivals and all(_beats(stronger, pair) for pair in rivals):
        text += ", the stronger one"
    elif rivals:
        text += ", which has the lower score without being shown to be the stronger one"
    return _joined(f"{text}.", *map(_scores, rivals))


def _beats(band: Band, pair: Pair) -> bool:
    return outcome(pair.test, pair.band.name, pair.versus.name) == band.name


def _scores(pair: Pair) -> str:
    test, (score, other) = pair.test, pair.scores
    result = outcome(test, f"the {pair.band.label} won", f"the {pair.versus.label} won")
    if not np.isnan(test.p):
        result += f" ({p_clause(test.p)})"
    return (
        f"{pair.title}, with interval scores of {score:.1f} and {other:.1f} on "
        f"{counted(pair.found['paired_quotes'].item(), 'common quote')}: {result}."
    )


def _exceptions(pair: Pair) -> str | None:
    """The maturities at which a band wins that has not won overall."""
    tests, sentences = pair.tests_by("maturity"), []
    for band in (pair.band, pair.versus):
        days = [
            spelt_out("maturity", bucket)
            for bucket, test in tests.items()
            if outcome(test, pair.band.name, pair.versus.name) == band.name
        ]
        if days and not _beats(band, pair):
            listed = days[0] if len(days) == 1 else f"{', '.join(days[:-1])} and {days[-1]}"
            sentences.append(f"the {band.label} won at {listed} days to expiry")
    return f"But {', and '.join(sentences)}." if sentences else None
