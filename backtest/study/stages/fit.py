"""Calibrate every date's chain on the cluster.

A fit starts from the one before it, so a task is a calendar quarter, after a few earlier dates to
settle on. No fit depends on a later date, or on how many workers there are.
"""

import datetime as dt
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from backtest.errors import RunStopped
from backtest.estimation.calibration import Fit, Quoted, in_turn
from backtest.models.heston import DIFFUSION, JUMPS
from backtest.models.state import Chain
from backtest.store.row_checksums import row_checksums
from backtest.study.carry import parity_yields
from backtest.study.stages.ingest import Inputs
from backtest.study.threads import one_thread
from cluster.fan_out import Job, fan_out
from cluster.progress import Progress
from cluster.workers import Workers

_SETTLING_DATES = 10
_READ = ("strike", "maturity", "spot", "rate", "dividend", "bid", "ask")


class _Quarter(NamedTuple):
    chains: dict[dt.date, Quoted]
    settling: int
    jumps: bool


def calibrate(inputs: Inputs, stored: pd.DataFrame, workers: Callable[[], Workers]) -> pd.DataFrame:
    """A row for each date. The `stored` fits of unchanged chains are kept."""
    quotes = inputs.quotes
    columns = [quotes["kind"] == "put", *(quotes[name] for name in _READ)]
    each = row_checksums((c.to_numpy() for c in columns), np.ones(len(quotes), np.uint64))
    checksums = pd.Series(each, quotes["date"]).groupby("date").sum()

    kept = stored[stored["chain_checksum"] == checksums.reindex(stored.index, fill_value=0)]
    wanted = checksums.index.difference(kept.index)
    if wanted.empty:
        return kept
    rows: dict[pd.Timestamp, dict[str, object]] = {}
    jobs, pool = _jobs(quotes, wanted, inputs.study.model.name == "bates"), workers()
    with Progress(wanted.to_period("Q").nunique(), "quarters fitted") as progress:
        for outcomes in fan_out(pool, jobs):
            for outcome in outcomes:
                if outcome.error:
                    raise RunStopped(f"The calibration of {outcome.name} failed: {outcome.error}.")
                rows |= outcome.result
            progress.advance(len(outcomes))
    fresh = pd.DataFrame.from_dict(rows, orient="index").loc[wanted]
    fresh["chain_checksum"] = checksums[wanted]
    return pd.concat([kept, fresh] if len(kept) else [fresh]).sort_index().rename_axis("date")


def _jobs(quotes: pd.DataFrame, wanted: pd.DatetimeIndex, jumps: bool) -> Iterator[Job]:
    # A chain is fitted at its own forward, which a stale spot or a wrong yield would miss.
    chain = Chain.of(quotes.assign(dividend=parity_yields(quotes).fillna(quotes["dividend"])))
    bid, ask = quotes["bid"].to_numpy(), quotes["ask"].to_numpy()
    rows = quotes.groupby("date").indices
    dates = pd.DatetimeIndex(list(rows))
    for quarter in wanted.to_period("Q").unique():
        first, end = dates.searchsorted([quarter.start_time, (quarter + 1).start_time])
        settling = min(first, _SETTLING_DATES)
        chains = {
            date.date(): (chain.take(rows[date]), bid[rows[date]], ask[rows[date]])
            for date in dates[first - settling : end]
        }
        yield Job("calibrate", str(quarter), _fit_quarter, _Quarter(chains, settling, jumps))


def _fit_quarter(task: _Quarter) -> dict[pd.Timestamp, dict[str, object]]:
    names = DIFFUSION + JUMPS * task.jumps

    def row(fit: Fit | str, chain: Chain) -> dict[str, object]:
        spot = float(np.median(chain.spot))
        if isinstance(fit, str):
            unknown = dict.fromkeys((*names, "variance", "rmse", "quotes", "on_boundary"), np.nan)
            return {**unknown, "spot": spot, "problem": fit}
        found = {"variance": fit.variance, "rmse": fit.rmse, "quotes": float(fit.quotes)}
        found = {name: getattr(fit.model, name) for name in names} | found
        return {**found, "on_boundary": float(fit.on_boundary), "spot": spot, "problem": ""}

    with one_thread():
        fits = in_turn(task.chains, task.jumps)
    dates = list(fits)[task.settling :]
    return {pd.Timestamp(date): row(fits[date], task.chains[date][0]) for date in dates}
