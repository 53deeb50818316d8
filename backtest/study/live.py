"""What the dashboard's page shows of a run."""

import numpy as np

from backtest.store.result_store import Results
from backtest.variables import Status
from cluster.board import Board, Chart

_MAX_POINTS = 1000
_MILLISECONDS_PER_DAY = 86_400_000
_CHARTS = [
    Chart(
        "The band and the market: each date's quote nearest the money",
        "% of the spot",
        band={"lower to upper bound": ("lower", "upper")},
        lines={"market mid": "mid"},
    ),
    Chart(
        "Coverage of all quotes up to each date",
        "% of quotes",
        band={},
        lines={"bounds": "covered", "formula-optimal interval": "formula_covered"},
    ),
]


class LiveView:
    def __init__(self, title: str, results: Results, notes: list[str]) -> None:
        self._title, self._columns, self._notes = title, results.columns, notes
        columns = results.columns
        self._starts = np.array([rows.start for rows in results.dates.values()])
        distance = np.abs(columns["strike"] - columns["spot"])
        order = np.lexsort(
            (columns["kind"] == "put", -columns["expiry"], distance, columns["date"])
        )
        self._shown = order[self._starts]

    def board(self, time_left: str) -> Board:
        c, status = self._columns, self._columns["status"][self._starts]
        done = status == Status.DONE
        rows, mid = self._shown[done], (c["bid"] + c["ask"]) / 2

        def running_sum(values: np.ndarray) -> np.ndarray:
            return np.cumsum(np.add.reduceat(values, self._starts)[done])

        quotes = running_sum(np.ones(mid.size))
        series = {"date": c["date"][rows] * float(_MILLISECONDS_PER_DAY)}
        for name, prices in (("lower", c["lower"]), ("upper", c["upper"]), ("mid", mid)):
            series[name] = 100 * prices[rows] / c["spot"][rows]
        for name in ("covered", "formula_covered"):
            series[name] = 100 * running_sum(c[name]) / quotes

        figures = {
            "dates done": f"{done.sum():,} of {done.size:,}",
            "failed": f"{(status == Status.FAILED).sum():,}",
            "time left": time_left,
        }
        if done.any():
            width = running_sum(c["upper"] - c["lower"])[-1] / running_sum(mid)[-1]
            figures |= {"covered": f"{series['covered'][-1]:.1f}%", "width / price": f"{width:.0%}"}
        every = done.size // _MAX_POINTS + 1
        columns = {name: values[::every].tolist() for name, values in series.items()}
        return Board(self._title, figures, self._notes, _CHARTS, columns)
