"""The page's two questions: the whole run, and with `date` that date's smiles."""

import shlex
import threading
from typing import Any

from backtest.analysis.look_ahead import look_ahead_cause
from backtest.bands import BANDS, bands_in
from backtest.report.live import scoreboard, standing
from backtest.report.live.date_smiles import smiles_on
from backtest.report.live.elements import preferred
from backtest.report.live.observer import Observer
from backtest.report.live.timelines import Timelines
from backtest.results.run import damage_warning
from backtest.store.location import Location, reaching
from backtest.store.manifest import COVERAGE
from backtest.variables import Status
from cluster.board import Choice, Question, Reply, encoded

_CHOICES = ("band", "window", "days")


class FolderPage:
    """Several threads may ask at once, and a click waits for no other question."""

    def __init__(self, folder: Location) -> None:
        with reaching(folder):
            self._seen = Observer(folder)
        self._folder, self._turn = folder, threading.Lock()
        self._version = ""
        self._figures: dict[str, str] = {}  # of that version

    def answer(self, question: Question, progress: dict[str, Any] | None = None) -> Reply:
        """A run gives its own `progress`. Otherwise that is read from the folder."""
        with reaching(self._folder):
            if "date" in question:
                band = BANDS[self._band(question).value]
                smiles = smiles_on(self._seen.run, band, question)
                return Reply({"date": question["date"]}, encoded(smiles))
            with self._turn:
                self._seen.update(
                    is_urgent=bool(progress and progress["state"] != standing.RUNNING)
                )
                with self._seen.for_updates.spending():
                    return self._whole(question, progress or self._progress())

    def _whole(self, question: Question, progress: dict[str, Any]) -> Reply:
        seen, choice = self._seen, self._band(question)
        version = "/".join([seen.version, *(question.get(name, "") for name in _CHOICES)])
        if version != self._version:
            self._version, self._figures = version, scoreboard.figures(seen, choice)
        summary = heading(self._folder) | progress | self._notes()
        summary |= {"figures": self._figures | progress["figures"], "version": version}
        if question.get("have") == version:
            return Reply(summary)
        band = BANDS[choice.value]
        drawing = Timelines(seen, band, question).drawing() | {
            "table": scoreboard.band_table(seen, choice),
            "grid": scoreboard.coverage_grid(seen, band),
            "failures": scoreboard.failures(seen),
            "shortcuts": scoreboard.shortcuts(seen, band),
        }
        return Reply(summary, encoded(drawing))

    def _band(self, question: Question) -> Choice:
        labels = {band.name: band.label for band in bands_in(self._seen.run.store.columns)}
        return preferred("band", labels, question, next(iter(labels)))

    def _notes(self) -> dict[str, Any]:
        run = self._seen.run
        attrs, notes, alerts = run.manifest.attributes, list(run.manifest.warnings), []
        if attrs["look_ahead"]:
            cause = look_ahead_cause(run.manifest.study, attrs)
            alerts.append(f"These results look ahead: {cause}.")
        if damaged := len(run.damaged):
            alerts.append(damage_warning(damaged))
        return {"alerts": alerts, "notes": list(dict.fromkeys([*alerts, *notes]))}

    def _progress(self) -> dict[str, Any]:
        run = self._seen.run
        if run.is_held:
            state, stages = standing.RUNNING, standing.read_stages(self._folder)
        elif run.store.with_status(Status.PENDING) or not (self._folder / COVERAGE).exists():
            state, stages = standing.STOPPED, []
        else:
            state, stages = standing.FINISHED, []
        stages = stages or standing.stored_stages(run, len(self._seen.fits))
        is_fitted = (
            run.manifest.attributes["source"] == "quotes" or "window" in run.manifest.study["model"]
        )
        return standing.progress_of(stages, state, is_fitted)


def heading(folder: Location) -> dict[str, Any]:
    return {"title": str(folder), "command": f"backtest view {shlex.quote(str(folder))}"}
