"""What a run says about its own numerical error."""

import numpy as np
import xarray as xr

from backtest.bsde import engine as bsde
from backtest.pde import engine as pde


def accuracy_notes(results: xr.Dataset) -> list[str]:
    """Sentences on quotes beyond their engine's tolerance, and on the cross-check."""
    notes, width = [], (results["upper"] - results["lower"]).to_numpy()
    spot, engine = results["spot"].to_numpy(), pde if results.attrs["engine"] == "pde" else bsde
    error = np.maximum(
        results["lower_se"], results["upper_se"]
    ).to_numpy() / engine.acceptable_error(width, spot)
    if (rough := error > 1).any():
        notes.append(
            f"{rough.sum():,} of the quotes have an estimated error above the engine's tolerance, "
            f"by a factor of {np.nanmax(error):.1f} at most. See lower_se and upper_se."
        )

    gap = np.maximum(
        *(abs(results[side] - results[f"check_{side}"]).to_numpy() for side in ("lower", "upper"))
    )
    if (checked := np.isfinite(gap)).any():
        relative = gap / bsde.tolerance(width, spot)
        worst = results.isel(quote=np.nanargmax(gap))
        notes.append(
            f"Cross-check of {checked.sum():,} quotes by the other engine: the largest gap is "
            f"{np.nanmax(gap):.3g} on a width of {float(worst['upper'] - worst['lower']):.3g}, for the "
            f"{float(worst['strike']):g} {worst['kind'].item()} of {str(worst['date'].values)[:10]}. "
            f"No gap is above {np.nanmax(relative):.2f} times the bsde engine's tolerance."
        )
    return notes
