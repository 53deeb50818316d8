"""Cut a plan into one job per date."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from backtest.arrays import Bools
from backtest.market.quotes import CONTRACT
from backtest.models.heston import Heston, Parameters, parameters
from backtest.models.state import Chain
from backtest.models.uncertainty import Ellipsoid, Uncertainty
from backtest.study.estimates import ERRORS
from backtest.study.paths import Slots, minutes
from backtest.study.settings import Solver, Study
from backtest.study.task import DateTask, SolveTask, price_date, solve
from cluster.fan_out import Job


def date_jobs(
    study: Study, quotes: pd.DataFrame, dates: Collection[str], stored: Slots, reused: Slots
) -> Iterator[Job]:
    """The jobs of `dates`. On the grid, neighbours with the same parameters share one solve."""
    quotes = quotes.assign(checked=_cross_checked(quotes, study.solver))
    method, inputs = study.method, quotes[[*Parameters._fields, "lambda", *ERRORS]]
    for _, alike in quotes.groupby((inputs != inputs.shift()).any(axis=1).cumsum()):
        first = alike.iloc[0]
        model = Heston(**first[list(Parameters._fields)], lambda_=first["lambda"])
        errors = study.uncertainty.over(Uncertainty(**first[list(ERRORS)]))
        centre, chain = parameters(model), Chain.of(alike)
        ellipsoid = Ellipsoid.around(model, errors)
        further = {
            level: Ellipsoid.around(model, replace(errors, level=level, chi=None))
            for level in study.uncertainty.further_levels
        }

        shared = None
        if method.engine == "pde":
            longest, puts = float(chain.maturity.max()), np.unique(chain.put).tolist()
            grid = SolveTask(centre, [ellipsoid, *further.values()], longest, puts)
            shared = Job("solve", f"{first['date']:%Y-%m-%d}", solve, grid)

        columns = {name: alike[name].to_numpy() for name in ("bid", "ask", "checked")}
        for date, rows in alike.groupby("date").indices.items():
            if (name := f"{date:%Y-%m-%d}") not in dates:
                continue
            lives = np.unique(minutes(chain.maturity[rows])).tolist()
            task = DateTask(
                day=date.toordinal(),
                chain=chain.take(rows),
                **{name: column[rows] for name, column in columns.items()},
                model=centre,
                ellipsoid=ellipsoid,
                further=further,
                method=method,
                seed=study.solver.seed,
                write_to={n: stored[date, n] for n in lives if (date, n) in stored},
                read_from={n: reused[date, n] for n in lives if (date, n) in reused},
            )
            yield Job("date", name, price_date, task, shared)


def _cross_checked(quotes: pd.DataFrame, solver: Solver) -> Bools:
    """A sample that depends on the seed and the contracts alone: those with the smallest hashes."""
    chosen = np.full(len(quotes), False)
    if solver.cross_check:
        contracts = quotes[["date", *CONTRACT]].assign(seed=solver.seed)
        hashes = pd.util.hash_pandas_object(contracts, index=False).to_numpy()
        chosen[np.argsort(hashes)[: solver.cross_check]] = True
    return chosen
