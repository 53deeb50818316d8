"""Cut a plan into one job per date."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from backtest.arrays import Bools
from backtest.market.quotes import CONTRACT
from backtest.models.heston import Parameters, parameters
from backtest.models.rows import ERRORS, model_in, uncertainty_in
from backtest.models.state import Chain
from backtest.models.uncertainty import Ellipsoid, Size, squared_radius
from backtest.store.paths import Slots, minutes
from backtest.study.settings.schema import Study
from backtest.study.settings.sections import Solver
from backtest.study.task import DateTask, SharedTask, prepare, price_date
from cluster.fan_out import Job


def date_jobs(
    study: Study, quotes: pd.DataFrame, dates: Collection[str], stored: Slots, reused: Slots
) -> Iterator[Job]:
    """The jobs of `dates`. On the grid, neighbours with the same parameters share one solve."""
    quotes = quotes.assign(checked=_cross_checked(quotes, study.solver))
    engine = study.engine
    chis = {
        level: squared_radius(Size(level=level), study.degrees)
        for level in study.uncertainty.further_levels
    }
    inputs = quotes.filter([*Parameters._fields, "lambda", *ERRORS])
    solved = inputs.drop(columns="sd_variance", errors="ignore")
    for _, alike in quotes.groupby((solved != solved.shift()).any(axis=1).cumsum()):
        model, chain = model_in(first := alike.iloc[0]), Chain.of(alike)
        centre, shared = parameters(model), None
        if engine.shares_work:
            longest, puts = float(chain.maturity.max()), np.unique(chain.put).tolist()
            sets = [_ellipsoid(first, chi).controls for chi in (study.chi, *chis.values())]
            grid = SharedTask(engine, centre, sets, longest, puts)
            shared = Job("solve", f"{first['date']:%Y-%m-%d}", prepare, grid)

        columns = {name: alike[name].to_numpy() for name in ("bid", "ask", "checked")}
        numbers = alike[inputs.columns].to_numpy(float)
        for date, rows in alike.groupby("date").indices.items():
            if (name := f"{date:%Y-%m-%d}") not in dates:
                continue
            today = dict(zip(inputs, numbers[rows[0]], strict=True))
            lives = np.unique(minutes(chain.maturity[rows])).tolist()
            task = DateTask(
                chain=chain.take(rows),
                **{name: column[rows] for name, column in columns.items()},
                model=centre,
                ellipsoid=_ellipsoid(today, study.chi),
                further={level: _ellipsoid(today, chi) for level, chi in chis.items()},
                engine=engine,
                seed=(study.solver.seed, date.toordinal()),
                write_to={n: stored[date, n] for n in lives if (date, n) in stored},
                read_from={n: reused[date, n] for n in lives if (date, n) in reused},
            )
            yield Job("date", name, price_date, task, shared)


def _ellipsoid(row: Mapping[str, float], chi: float) -> Ellipsoid:
    return Ellipsoid.around(model_in(row), uncertainty_in(row, chi))


def _cross_checked(quotes: pd.DataFrame, solver: Solver) -> Bools:
    """A sample that depends on the seed and the contracts alone: those with the smallest hashes."""
    chosen = np.full(len(quotes), False)
    if solver.cross_check:
        contracts = quotes[["date", *CONTRACT]].assign(seed=solver.seed)
        hashes = pd.util.hash_pandas_object(contracts, index=False).to_numpy()
        chosen[np.argsort(hashes)[: solver.cross_check]] = True
    return chosen
