"""How often a run's parameters meet the conditions that the paper names."""

import xarray as xr

from backtest.analysis.groups import by_date


def conditions_note(results: xr.Dataset) -> str:
    dates = by_date(results)
    feller, cut = int(dates["feller"].sum()), int(dates["cut"].sum())
    novikov = int((dates["novikov_kappa"] * dates["novikov_beta"]).sum())
    return (
        f"Of {dates.sizes['quote']:,} dates, Feller's condition holds on {feller:,} and the "
        f"paper's Novikov conditions on {novikov:,}; the ellipsoid is cut on {cut:,}."
    )
