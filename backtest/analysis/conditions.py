"""How often a run's parameters meet the conditions that the paper names."""

import numpy as np
import xarray as xr


def conditions_note(results: xr.Dataset) -> str:
    dates = results.isel(quote=np.unique(results["date"], return_index=True)[1])
    feller, cut = int(dates["feller"].sum()), int(dates["cut"].sum())
    novikov = int((dates["novikov_kappa"] * dates["novikov_beta"]).sum())
    return (
        f"Of {dates.sizes['quote']:,} dates, Feller's condition holds on {feller:,} and the "
        f"paper's Novikov conditions on {novikov:,}; the ellipsoid is cut on {cut:,}."
    )
