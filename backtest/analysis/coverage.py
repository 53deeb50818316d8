"""Coverage, with the width and the score that keep it honest.

The interval score of Gneiting and Raftery (2007) at level 1 - a is the band's width plus 2 / a
times the distance by which the mid lies outside it.
"""

import numpy as np
import pandas as pd
import xarray as xr

BANDS = {"bounds": "", "formula": "formula_"}  # and the prefixes of their variables
_BASIS_POINTS = "basis points of the spot"
_STATISTICS = {
    "quotes": ("1", "Quotes priced"),
    "coverage": ("1", "Share of quotes with lower <= bid and ask <= upper"),
    "above": ("1", "Share of quotes with the ask above the band"),
    "below": ("1", "Share of quotes with the bid below the band"),
    "width": (_BASIS_POINTS, "Mean width"),
    "width_to_price": ("1", "Mean width over mean mid"),
    "score": (_BASIS_POINTS, "Mean interval score; lower is better"),
}
_MATURITY_DAYS = [0, 30, 91, 182, 365, 730, np.inf]
_MATURITY_LABELS = ["to 30", "to 91", "to 182", "to 365", "to 730", "beyond"]


def coverage_statistics(results: xr.Dataset) -> xr.Dataset:
    """Each statistic of the priced quotes, by `band`: overall, `_by_year` and `_by_maturity`."""
    years = results["date"].dt.year.to_numpy()
    days = np.round(results["maturity"].to_numpy() * 365)
    groupings = {
        "all": pd.Categorical(np.zeros(years.size)),
        "year": pd.Categorical(years),
        "maturity": pd.cut(days, _MATURITY_DAYS, labels=_MATURITY_LABELS),
    }
    terms = [_terms(results, prefix) for prefix in BANDS.values()]

    out = xr.Dataset(coords={"band": np.array(list(BANDS), dtype=object)}, attrs=results.attrs)
    for by, groups in groupings.items():
        tables = [_summarise(frame, groups) for frame in terms]
        for name, (units, description) in _STATISTICS.items():
            values = np.array([table[name] for table in tables])
            attrs = {"units": units, "description": description}
            if by == "all":
                out[name] = ("band", values[:, 0], attrs)
            else:
                out[f"{name}_by_{by}"] = (("band", by), values, attrs)
    maturity = ("maturity", np.array(_MATURITY_LABELS, object), {"description": "Days to expiry"})
    return out.assign_coords(year=np.unique(years), maturity=maturity)


def _terms(results: xr.Dataset, prefix: str) -> pd.DataFrame:
    """What each quote adds to each mean; NaN for a quote that is not priced."""
    lower, upper, covered = (
        results[prefix + name].to_numpy() for name in ("lower", "upper", "covered")
    )
    bid, ask, spot = (results[name].to_numpy() for name in ("bid", "ask", "spot"))
    mid, width = (bid + ask) / 2, upper - lower
    miss = np.maximum(lower - mid, 0) + np.maximum(mid - upper, 0)
    terms = pd.DataFrame(
        {
            "coverage": covered,
            "above": ask > upper,
            "below": bid < lower,
            "width": 1e4 * width / spot,
            "score": 1e4 * (width + 2 / max(1 - results.attrs["level"], 1e-16) * miss) / spot,
            "points": width,
            "mid": mid,
        },
        dtype=float,
    )
    terms.loc[np.isnan(covered)] = np.nan
    return terms


def _summarise(terms: pd.DataFrame, groups: pd.Categorical) -> pd.DataFrame:
    grouped = terms.groupby(groups, observed=False)
    means = grouped.mean()
    return means.assign(
        quotes=grouped["coverage"].count(), width_to_price=means["points"] / means["mid"]
    )
