"""Cut a plan into one job per date."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from backtest.arrays import Bools
from backtest.market.quotes import CONTRACT
from backtest.models.heston import Heston, Parameters, parameters
from backtest.models.state import Chain
from backtest.models.uncertainty import Ellipsoid, Uncertainty
from backtest.study.estimates import ERRORS
from backtest.study.paths import PathSlot
from backtest.study.settings import Solver, Study
from backtest.study.task import DateTask, SolveTask, price_date, solve
from cluster.fan_out import Job

_STATE = ("strike", "spot", "variance", "maturity", "rate", "dividend")


def date_jobs(
    study: Study, quotes: pd.DataFrame, dates: Collection[str], slots: Mapping[str, PathSlot]
) -> Iterator[Job]:
    """The jobs of `dates`. On the grid, neighbours with the same parameters share one solve."""
    quotes = quotes.assign(checked=_cross_checked(quotes, study.solver))
    inputs = quotes[[*Parameters._fields, *ERRORS]]
    for _, alike in quotes.groupby((inputs != inputs.shift()).any(axis=1).cumsum()):
        first = alike.iloc[0]
        model = Heston(**{name: first[name] for name in Parameters._fields})
        errors = Uncertainty(**{name: float(first[name]) for name in ERRORS})
        centre, ellipsoid = (
            parameters(model),
            Ellipsoid.around(model, study.uncertainty.over(errors)),
        )

        shared = None
        if study.solver.engine == "pde":
            puts = [kind == "put" for kind in sorted(alike["kind"].unique())]
            grid = SolveTask(centre, ellipsoid, float(alike["maturity"].max()), puts)
            shared = Job("solve", f"{first['date']:%Y-%m-%d}", solve, grid)

        for date, rows in alike.groupby("date"):
            if (name := f"{date:%Y-%m-%d}") not in dates:
                continue
            task = DateTask(
                day=rows["date"].iloc[0].toordinal(),
                chain=Chain(
                    put=np.array(rows["kind"] == "put"),
                    **{column: np.array(rows[column], dtype=float) for column in _STATE},
                ),
                days_left=np.array((rows["expiry"] - rows["date"]).dt.days),
                bid=np.array(rows["bid"]),
                ask=np.array(rows["ask"]),
                checked=np.array(rows["checked"]),
                model=centre,
                ellipsoid=ellipsoid,
                solver=study.solver,
                slot=slots.get(name),
            )
            yield Job("date", name, price_date, task, shared)


def _cross_checked(quotes: pd.DataFrame, solver: Solver) -> Bools:
    """A sample that depends on the seed and the contracts alone: those with the smallest hashes."""
    chosen = np.full(len(quotes), False)
    if solver.cross_check:
        hashes = pd.util.hash_pandas_object(
            quotes[["date", *CONTRACT]].assign(seed=solver.seed), index=False
        )
        chosen[np.argsort(hashes.to_numpy())[: solver.cross_check]] = True
    return chosen
