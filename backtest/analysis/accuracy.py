"""What a run says about its own numerical error."""

import numpy as np
import xarray as xr

from backtest.engines.choice import ENGINES, cross_check_tolerance


def accuracy_notes(results: xr.Dataset) -> list[str]:
    """Sentences on quotes beyond their engine's tolerance, and on the cross-check."""
    notes, width = [], (results["upper"] - results["lower"]).to_numpy()
    spot, engine = results["spot"].to_numpy(), ENGINES[results.attrs["engine"]]
    error = np.maximum(results["lower_se"].to_numpy(), results["upper_se"].to_numpy())
    error /= engine.acceptable_error(width, spot)
    if results.attrs["converged"] and (rough := error > 1).any():
        notes.append(
            f"{rough.sum():,} of the quotes have an estimated error above the engine's tolerance, "
            f"by a factor of {np.nanmax(error):.1f} at most. See lower_se and upper_se."
        )

    gap = np.max([abs(results[s] - results[f"check_{s}"]) for s in ("lower", "upper")], axis=0)
    if (checked := np.isfinite(gap)).any():
        relative = gap / cross_check_tolerance(width, spot)
        at = np.nanargmax(gap)
        date, kind, strike = (results[name].to_numpy()[at] for name in ("date", "kind", "strike"))
        notes.append(
            f"Cross-check of {checked.sum():,} quotes by the other engine: the largest gap is "
            f"{gap[at]:.3g} on a width of {width[at]:.3g}, for the {strike:g} {kind} of "
            f"{str(date)[:10]}. "
            f"No gap is above {np.nanmax(relative):.2f} times the bsde engine's tolerance."
        )
    return notes
