"""The text that ends a run."""

import xarray as xr

from backtest.analysis.accuracy import accuracy_notes
from backtest.study.folder import Run

_HEADER = f"{'covered':>9}{'width':>8}{'/price':>8}{'score':>8}"


def summary(run: Run) -> str:
    coverage = run.coverage
    lines = [
        f"Coverage at level {coverage.attrs['level']:.4g}. Width and interval score (lower is "
        "better) are in basis points of the spot.",
        "",
        f"{'':<21}{'bounds':^33}  {'formula-optimal interval':^33}".rstrip(),
        f"{'':<12}{'quotes':>9}{_HEADER}  {_HEADER}",
        _row("all", coverage, ""),
        *(_row(str(year), coverage.sel(year=year), "_by_year") for year in coverage["year"].values),
    ]
    held = coverage["maturity"].values[coverage["quotes_by_maturity"].values[0] > 0]
    if len(held) > 1:
        lines.append("Days to expiry")
        lines += [_row(days, coverage.sel(maturity=days), "_by_maturity") for days in held]
    if run.dropped:
        lines += ["", "Quotes left out:"]
        lines += [f"{count:>12,}  {reason}" for reason, count in run.dropped.items()]
    notes = accuracy_notes(run.results)
    if coverage.attrs["look_ahead"]:
        notes.append("These results LOOK AHEAD: the parameters were estimated on the whole index.")
    return "\n".join([*lines, "", *notes, f"The results are in {run.folder}."])


def _row(label: str, group: xr.Dataset, suffix: str) -> str:
    quotes, *columns = (
        group[name + suffix].values
        for name in ("quotes", "coverage", "width", "width_to_price", "score")
    )
    bands = [f"{c:>9.1%}{w:>8.0f}{p:>8.0%}{s:>8.0f}" for c, w, p, s in zip(*columns, strict=True)]
    return f"{label:<12}{quotes[0]:>9,}" + ("  ".join(bands) if quotes[0] else "")
