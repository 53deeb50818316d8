"""Write a run's or a sweep's report into its folder."""

from backtest.results.run import Run
from backtest.results.sweep import Sweep
from backtest.store.location import Location, reaching
from backtest.store.manifest import REPORT, Manifest


def write_report(run: Run, folder: Location | None = None) -> Location:
    """A run that holds the lock gives its guarded `folder`."""
    from backtest.report.page import page  # it imports matplotlib

    folder = folder or Location(run.folder)
    with reaching(folder):
        (folder / REPORT).write(page(run, Manifest.read(folder)).encode("utf-8", "replace"))
    return folder / REPORT


def write_sweep_report(sweep: Sweep, folder: Location | None = None) -> Location:
    from backtest.report.sweep_page import sweep_page  # it imports matplotlib

    folder = folder or Location(sweep.folder)
    with reaching(folder):
        (folder / REPORT).write(sweep_page(sweep).encode("utf-8", "replace"))
    return folder / REPORT
