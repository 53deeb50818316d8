"""Write a run's or a sweep's report into its folder."""

from backtest.results.run import Run
from backtest.results.sweep import Sweep
from backtest.store.location import Location, reaching
from backtest.store.manifest import REPORT, Manifest

_ALL = slice(None)


def draw_pictures(run: Run, share: slice = _ALL) -> dict[str, tuple[str, str]]:
    """Several workers can each draw a `share` of a report's pictures."""
    from backtest.report.page import pictures  # it imports matplotlib

    with reaching(Location(run.folder)):
        return pictures(run, share)


def write_report(
    run: Run, folder: Location | None = None, drawn: dict[str, tuple[str, str]] | None = None
) -> Location:
    """A run that holds the lock gives its guarded `folder`, and the pictures it has `drawn`."""
    from backtest.report.page import page

    folder = folder or Location(run.folder)
    with reaching(folder):
        text = page(run, Manifest.read(folder), draw_pictures(run) if drawn is None else drawn)
        (folder / REPORT).write(text.encode("utf-8", "replace"))
    return folder / REPORT


def write_sweep_report(sweep: Sweep, folder: Location | None = None) -> Location:
    from backtest.report.sweep_page import sweep_page  # it imports matplotlib

    folder = folder or Location(sweep.folder)
    with reaching(folder):
        (folder / REPORT).write(sweep_page(sweep).encode("utf-8", "replace"))
    return folder / REPORT
