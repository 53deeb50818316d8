"""A sweep's `report.html`."""

from urllib.parse import quote

from backtest import plots
from backtest.report.rendering import picture, render
from backtest.report.variant_ranks import standings, variants_warnings
from backtest.results.sweep import Sweep, listing_in


def sweep_page(sweep: Sweep) -> str:
    listing, (ranked, notes) = listing_in(sweep), standings(sweep)
    drawn = [plots.coverage_against_width, plots.halves] if ranked else []
    pictures = {plot.__name__: picture(plot(sweep)) for plot in drawn}
    return render(
        "sweep.html",
        title=listing.title,
        sweep=sweep,
        standings=ranked,
        notes=notes,
        pictures=pictures,
        links={
            name: f"./{quote(listing.variants[name].folder)}/report.html" for name in sweep.runs
        },
        warnings=variants_warnings(sweep),
    )
