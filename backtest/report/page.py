"""A run's `report.html`."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from matplotlib.figure import Figure

from backtest import plots
from backtest.analysis.look_ahead import look_ahead_cause
from backtest.analysis.notes import run_notes
from backtest.analysis.worst_dates import SURPRISE_DAYS
from backtest.bands import BANDS, judged_bands
from backtest.errors import InputError
from backtest.plots.misses import worst_smiles
from backtest.report.pairings import all_pairs, judged_pairs
from backtest.report.rendering import picture, render
from backtest.report.text_tables import (
    MOST_ROWS,
    differences_table,
    pairs_table,
    statistics_table,
    tests_table,
)
from backtest.report.verdict import verdict
from backtest.report.worst_table import worst_table
from backtest.results.run import Run, dated_results, overview_of
from backtest.store.location import Location
from backtest.store.manifest import Manifest
from backtest.store.statistics import scores_mids

_GROUPINGS = {
    "year": "Year",
    "maturity": "Days to expiry",
    "moneyness": "Strike / spot",
    "kind": "Kind",
    "contract": "Contract",
}

Pictures = dict[str, tuple[str, str]]  # by plot: its title, and its PNG in base 64


def page(run: Run, manifest: Manifest, drawn: Pictures) -> str:
    coverage, first = overview_of(run).coverage, overview_of(run).dates
    bands = [BANDS[name] for name in coverage["band"].values]
    dates, done = first["date"].to_numpy().astype("datetime64[D]"), int(first["price"].count())
    by_band = {band.title: coverage.sel(band=band.name) for band in bands}
    judged = judged_pairs(coverage)
    return render(
        "report.html",
        run=run,
        manifest=manifest,
        title=run.study["output"].get("title", "Backtest of Heston price bounds"),
        look_ahead=look_ahead_cause(run.study, run.results.attrs),
        dates=dates,
        done=done,
        verdict=verdict(coverage),
        overall=statistics_table(coverage, "band", "", "Band"),
        bands=bands,
        unfolded=[band.title for band in judged_bands(run.results)],
        pairs=pairs_table(all_pairs(coverage)),
        differences=[differences_table(judged, by, _GROUPINGS[by]) for by in ("maturity", "year")],
        worst={
            band.label: worst_table(run.worst_dates(band=band.name))
            for band in judged_bands(run.results)
            if by_band[band.title]["quotes"]
        },
        surprise_days=SURPRISE_DAYS,
        tests=tests_table(coverage),
        groups={
            title: {
                name: statistics_table(found, by, f"_by_{by}", title)
                for name, found in by_band.items()
            }
            for by, title in _GROUPINGS.items()
            if done and 0 < coverage.sizes[by] <= MOST_ROWS
        },
        pictures=drawn,
        notes=run_notes(first, run.results.attrs) + _rescored(run),
        study=_as_toml(run.study),
        most=MOST_ROWS,
    )


def _rescored(run: Run) -> list[str]:
    note = (
        "This report scores the bid and the ask. The folder's coverage.zarr is from an earlier "
        "release, which scored the mid. Run the study into the folder again to renew it."
    )
    return [note] if scores_mids(Location(run.folder)) else []


def pictures(run: Run, share: slice) -> Pictures:
    """Those of this `share` of the plots that have something to show."""
    if not dated_results(run).done:
        return {}
    has_chains = run.results.sizes["quote"] > 4 * dated_results(run).dates.size
    wanted: list[tuple[Callable[[Run], Figure], object]] = [
        (plots.band, True),
        (plots.coverage_map, True),
        (plots.smile, has_chains),
        (plots.coverage_by_date, True),
        (worst_smiles, has_chains),
        (plots.level_curve, run.results.attrs["further_levels"]),
        *((plot, True) for plot in (plots.estimates, plots.index, plots.paths, plots.controls)),
    ]
    drawn = {}
    for plot in [plot for plot, applies in wanted if applies][share]:
        with suppress(InputError):  # no paths, no miss, or no worst case for the last quote
            drawn[plot.__name__] = picture(plot(run))
    return drawn


def _as_toml(study: dict[str, dict[str, Any]]) -> str:
    def spelt(value: object) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {spelt(item)}" for key, item in value.items()) + " }"
        return json.dumps(value, ensure_ascii=False)

    sections = (
        [f"[{name}]", *(f"{k} = {spelt(v)}" for k, v in keys.items())]
        for name, keys in study.items()
    )
    return "\n\n".join(map("\n".join, sections))
