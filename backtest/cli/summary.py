"""A run in words: at its end, and on the way."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from backtest.analysis.band_pairs import read_test
from backtest.analysis.comparison import run_label
from backtest.analysis.groups import spelt_out
from backtest.analysis.look_ahead import look_ahead_cause
from backtest.analysis.notes import run_notes
from backtest.analysis.terms import WITH_INTERVALS, quotient
from backtest.bands import BANDS
from backtest.messages import counted
from backtest.report.pairings import all_pairs, judged_pairs
from backtest.report.phrases import interval_text, outcome, p_clause, signed
from backtest.report.text_tables import differences_table, pairs_table
from backtest.report.verdict import verdict
from backtest.results.run import Run, dated_results, open_lazily, overview_of
from backtest.store.fits import FITS, read_fits
from backtest.store.location import Location, reaching
from backtest.store.lock import holder
from backtest.store.manifest import COVERAGE, MANIFEST, Manifest
from backtest.variables import Status

_FAILURES_SHOWN, _DATES_SHOWN = 10, 5
_HEADER = f"{'covered':>9}{'width':>8}{'/price':>8}{'score':>8}"


def summary(run: Run, new_dates: Sequence[str] = ()) -> str:
    """The table sets the bounds beside the last band that builds on the model."""
    whole = overview_of(run).coverage
    bands = [BANDS[name] for name in whole["band"].values if BANDS[name].role != "benchmark"]
    coverage = whole.drop_dims("contract").sel(band=[bands[0].name, bands[-1].name])
    titles = bands[0].label, bands[-1].label
    lines = [
        f"Coverage at level {coverage.attrs['level']:.4g}. Width and interval score (lower is "
        "better) are in basis points of the spot.",
        "",
        f"{'':<21}{titles[0]:^33}  {titles[1]:^33}".rstrip(),
        f"{'':<12}{'quotes':>9}{_HEADER}  {_HEADER}",
        _row("all", coverage, ""),
        *(_row(str(year), coverage.sel(year=year), "_by_year") for year in coverage["year"].values),
    ]
    held = coverage["maturity"].values[coverage["quotes_by_maturity"].values[0] > 0]
    if len(held) > 1:
        lines.append("Days to expiry")
        lines += [
            _row(spelt_out("maturity", days), coverage.sel(maturity=days), "_by_maturity")
            for days in held
        ]
    lines += _paired_lines(whole)
    if run.dropped:
        lines += ["", "Quotes left out:"]
        lines += [f"{count:>12,}  {reason}" for reason, count in run.dropped.items()]
    notes = run_notes(overview_of(run).dates, coverage.attrs)
    if coverage.attrs["look_ahead"]:
        notes.append(f"These results LOOK AHEAD: {look_ahead_cause(run.study, coverage.attrs)}.")
    return "\n".join(
        [
            *_new_dates(run, new_dates),
            *lines,
            "",
            *(textwrap.fill(paragraph, 100) for paragraph in verdict(whole)),
            "",
            *notes,
            f"The results and report.html are in {run.folder}.",
        ]
    )


def _new_dates(run: Run, dates: Sequence[str]) -> list[str]:
    """The coverage of each band on the last few of them, and on all of them together."""
    if not dates:
        return []
    days = np.array(dates, "datetime64[ns]")
    tables = {band: table.reindex(days) for band, table in overview_of(run).by_date.items()}
    groups = {date: [n] for n, date in list(enumerate(dates))[-_DATES_SHOWN:]}
    if len(dates) > 1:
        groups["together"] = list(range(len(dates)))
    rows = [["", "quotes", *(_short(BANDS[band].label) for band in tables)]]
    for label, numbers in groups.items():
        parts = [table.iloc[numbers] for table in tables.values()]
        shares = (quotient((p["coverage"] * p["quotes"]).sum(), p["quotes"].sum()) for p in parts)
        cells = [_shown(float(share), ".1%") or "-" for share in shares]
        rows.append([label, f"{parts[0]['quotes'].sum():,.0f}", *cells])
    return [f"Coverage on {counted(len(dates), 'new date')}:", *aligned(rows), ""]


def comparison_text(compared: xr.Dataset) -> str:
    if compared.sizes["run"] == 2:
        return _pair_text(compared)
    tested = tuple(f"{name}_difference" for name in WITH_INTERVALS)
    differences = [name for name in compared if str(name).startswith(tested)]
    pairs = (
        compared.isel(run=[0, n]).assign(compared[differences].isel(run=n, drop=True))
        for n in range(1, compared.sizes["run"])
    )
    return "\n\n".join(map(_pair_text, pairs))


def _pair_text(both: xr.Dataset) -> str:
    first, other = both["run"].values
    common = counted(both["quotes"][0, 0].item(), "common quote")
    lines = [f"On {common}. Width and score are in basis points."]
    has_one_level = not np.ptp(both["level"].values)
    for band in both["band"].values:
        found, title = both.sel(band=band), BANDS[band].label.removesuffix(" interval")
        lines += ["", f"{title:<20}{first:>9}{other:>9}{'change':>9}  95% interval"]
        for name, form in (("coverage", ".1%"), ("width", ".0f")):
            change, low, high = (
                _shown(found[f"{name}_difference{end}"].item(), form)
                for end in ("", "_low", "_high")
            )
            values = [_shown(value, form) for value in found[name].values]
            lines.append(_change_row(name, values, change, low and f"{low} to {high}"))
        test = read_test(found, "score_difference")
        scores = [_shown(value, ".1f") for value in found["score"].values]
        lines.append(_change_row("score", scores, signed(test.difference), interval_text(test)))
        if has_one_level and not np.isnan(test.difference):
            lines += _ranking(found)
    if not has_one_level:
        lines += ["", "The runs have different levels, so their scores weigh a miss differently."]
    lines += [f"The {run} run LOOKS AHEAD." for run in both["run"].values[both["look_ahead"] > 0]]
    return "\n".join(lines)


def unfinished_lines(runs: Sequence[Run]) -> list[str]:
    """For a comparison: the runs that have not priced all their dates."""
    lines = []
    for number, run in enumerate(runs):
        done, failed, left = _date_counts(run)
        if failed or left:
            lines.append(
                f"The {run_label(number)} run is UNFINISHED: {counted(done, 'date')} done, "
                f"{failed:,} failed, {left:,} left. Only dates that are done are compared."
            )
    return lines


def _date_counts(run: Run) -> list[int]:
    """Done, failed and left."""
    counts = np.bincount(dated_results(run).status, minlength=len(Status))
    return [int(counts[status]) for status in (Status.DONE, Status.FAILED, Status.PENDING)]


def status(folder: Location) -> dict[str, Any]:
    """`state` is "running", "stopped" or "finished"."""
    with reaching(folder):
        running, manifest = holder(folder), Manifest.read(folder)
        fitted = len(read_fits(folder / FITS))
    run = open_lazily(folder.address) if manifest.last_date else None
    done, failed, left = _date_counts(run) if run else (0, 0, 0)
    has_ended = run and not left and (folder / COVERAGE).exists()
    return {
        "folder": str(folder),
        "state": "running" if running else "finished" if has_ended else "stopped",
        "holder": running and str(running),
        "dates": {"done": done, "failed": failed, "left": left, "fitted": fitted},
        "last_date": manifest.last_date,
        "warnings": run.warnings if run else [],
        "failures": run.failures if run else {},
    }


def state_text(status: Mapping[str, Any]) -> str:
    return {
        "running": f"It is running, as {status['holder']}.",
        "stopped": "It has stopped; the same command resumes.",
        "finished": "It has finished.",
    }[status["state"]]


def status_text(status: Mapping[str, Any]) -> str:
    done, failed, left, fitted = status["dates"].values()
    counts = f"{counted(done, 'date')} done, {failed:,} failed, {left:,} left"
    if not status["last_date"]:
        counts = f"no date is priced yet, and {counted(fitted, 'is', 'are')} fitted"
    lines = [f"{status['folder']}: {counts}. {state_text(status)}"]
    lines += [f"Warning: {warning}" for warning in status["warnings"]]
    return "\n".join(lines + failed_dates(status["failures"], MANIFEST))


def failure_lines(run: Run) -> list[str]:
    return failed_dates(run.failures, MANIFEST)


def failed_dates(failures: Mapping[str, str], record: str) -> list[str]:
    lines = [f"{date} failed: {cause}" for date, cause in failures.items()]
    if not lines:
        return []
    advice = f"{record} has every cause; the same command tries them again."
    return [*lines[:_FAILURES_SHOWN], f"{len(lines):,} of the dates failed. {advice}"]


def _paired_lines(coverage: xr.Dataset) -> list[str]:
    table = pairs_table(all_pairs(coverage))
    if not table.rows:
        return []
    lines = [
        "",
        "Paired tests: the first band's score less the second's, on the quotes that have both.",
    ]
    rows = [["", "difference", "95% interval", "p", "winner"]]
    for title, (*_, (difference, ends), (p, _), (winner, _)) in table.rows:
        rows.append([_short(title), difference, ends, p, _short(winner)])
    lines += aligned(rows)

    table = differences_table(judged_pairs(coverage), "maturity", "Days to expiry (*: p < 0.05)")
    if len(table.header) > 2:
        rows = [[_short(title), *(value for value, _ in cells)] for title, cells in table.rows]
        lines += ["", *aligned([table.header, *rows])]
    return lines


def _short(text: str) -> str:
    """A band's first word names it well enough in a narrow table."""
    return re.sub(r" (band|benchmark|interval)\b", "", text)


def aligned(rows: list[list[str]]) -> list[str]:
    """The first column to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([title.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for title, *cells in rows
    ]


def _shown(value: float, form: str) -> str:
    return "" if np.isnan(value) else format(value, f"z{form}")  # z: never -0


def _change_row(name: str, values: list[str], change: str, ends: str) -> str:
    cells = "".join(f"{cell or '-':>9}" for cell in (*values, change))
    return f"{name:<20}{cells}  {ends}".rstrip()


def _ranking(found: xr.Dataset) -> list[str]:
    """The paired test of one band in two runs, and the maturities with another outcome."""
    winners = [f"the {label} run won" for label in found["run"].values[::-1]]
    test = read_test(found, "score_difference")
    overall = outcome(test, *winners)
    lines = [f"Paired test: {overall}" + ("." if np.isnan(test.p) else f" ({p_clause(test.p)}).")]
    for bucket in found["maturity"].values:
        part = read_test(found.sel(maturity=bucket), "score_difference", "_by_maturity")
        if part.is_significant and outcome(part, *winners) != overall:
            lines.append(
                f"But at {spelt_out('maturity', bucket)} days to expiry {outcome(part, *winners)}: "
                f"the change is {signed(part.difference)} ({interval_text(part)})."
            )
    if not np.isclose(np.diff(found["score"].values).item(), test.difference):
        lines.append("The changes are on the quotes that have this band in both runs.")
    return lines


def _row(label: str, group: xr.Dataset, suffix: str) -> str:
    quotes, *columns = (
        group[name + suffix].values
        for name in ("quotes", "coverage", "width", "width_to_price", "score")
    )
    bands = [f"{c:>9.1%}{w:>8.0f}{p:>8.0%}{s:>8.0f}" for c, w, p, s in zip(*columns, strict=True)]
    return f"{label:<12}{quotes[0]:>9,}" + ("  ".join(bands) if quotes[0] else "")
