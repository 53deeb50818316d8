"""The run that the notebooks are given, and what they do if it lacks something.

What is lacking gets the value `MISSING`, and one line says so. A cell that uses such a name is
skipped, and the names that it would have set are missing too. So the cells need no conditions, and
work as they are in a script of your own.
"""

import ast
import glob
import hashlib
import json
import os
import warnings
from pathlib import Path

import pandas as pd
from IPython import get_ipython

import backtest as bt

MISSING = object()

_DEMOS = {"../demo": "backtest demo", "../demo-chains": "backtest demo --chains"}
_FEWEST_WEEKS = 20  # a paired test needs so many dates


def given_run(default="../demo-chains"):
    """The run in the folder `BACKTEST_RUN`, or else in that of a demo."""
    folder = os.environ.get("BACKTEST_RUN") or default
    if "://" not in folder and not Path(folder).expanduser().exists():
        command = f"backtest run STUDY --out {os.path.abspath(folder)}"
        if folder in _DEMOS:
            command = _DEMOS[folder]
        return _skip(f"the run {folder}. In the project's folder, `{command}` makes it")
    try:
        run = bt.open_run(folder)
    except bt.InputError as error:
        return _skip(f"a run that opens. {str(error).removesuffix('.')}")
    if priced_dates(run).empty:
        return _skip("a run with a priced date. Run its study again to resume it")
    return run


def priced_dates(run):
    """Those that have neither failed nor are pending."""
    is_priced = run.results["status"].to_numpy() == 1
    return pd.DatetimeIndex(pd.unique(run.results["date"].to_numpy()[is_priced]))


def output_folder(name, *settings):
    """A folder in `runs` for each study, since a run refuses that of another."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode())
    return f"runs/{name}-{digest.hexdigest()[:8]}"


def needs(run, *parts):
    """Each of the run's `parts`, or `MISSING`. One line names all that are lacking."""
    found, lacking = [], []
    for part in parts:
        try:
            found.append(_PARTS[part](run))
        except _Lacks as what:
            found.append(MISSING)
            lacking.append(str(what))
    if lacking:
        _skip(" and ".join(dict.fromkeys(lacking)))
    return found if len(parts) > 1 else found[0]


class _Lacks(Exception):
    """Its text completes the sentence "they need ..."."""


def _paths(run):
    """Those of the priced dates."""
    if run.paths and (is_priced := run.paths["date"].isin(priced_dates(run))).any():
        return run.paths.isel(date=is_priced)
    raise _Lacks('stored paths (solver.engine = "bsde", as in `backtest demo`)')


def _fits(run):
    if not run.fits:
        raise _Lacks('a calibrated run (model.source = "quotes")')
    return run.fits


def _conformal_band(run):
    """The run itself."""
    if not run.results.attrs["adapt"]:
        raise _Lacks("the conformal band (uncertainty.adapt = true)")
    return run


def _cache(run):
    """The run itself, if `conformal_band` can learn its band again."""
    date = priced_dates(_conformal_band(run))[-1]
    put = {"kind": "put", "strike": run.inputs(date)[2]["spot"]}
    try:
        with warnings.catch_warnings(action="ignore", category=bt.BacktestWarning):
            bt.conformal_band(run, date, **put, expiry=(date + pd.Timedelta(weeks=13)).date())
    except bt.InputError:
        raise _Lacks("the run's cache (run its study into the same folder again)") from None
    return run


def _chain(run):
    """The quotes of the last priced date, as a table that `calibrate` can fit."""
    quotes = run.results.isel(quote=run.results["date"] == priced_dates(run)[-1])
    chain = quotes[["bid", "ask", "spot", "rate", "dividend"]].to_dataframe()
    try:
        with warnings.catch_warnings(action="ignore", category=bt.BacktestWarning):
            bt.calibrate(chain, calendar=run.results.attrs["calendar"])
    except bt.InputError:
        raise _Lacks('a whole chain on the last date (select.contracts = "all")') from None
    return chain


def _study(run):
    """Its settings, if they can be run again."""
    for role in ("index", "quotes", "rates", "dividends"):
        source = run.study["data"].get(role)
        for file in source if isinstance(source, list) else [source]:
            if file == "<DataFrame>":
                raise _Lacks(f"a run from files, and data.{role} was a DataFrame")
            is_file = isinstance(file, str) and file != "parity"
            if is_file and not (os.path.exists(file) or glob.glob(file, recursive=True)):
                raise _Lacks(f"the run's input files, and {file} is no longer there")
    return run.study


def _study_with_index(run):
    """Its settings, if its last half year or more can be run from the index."""
    study, dates = _study(run), priced_dates(run)
    if "index" not in study["data"]:
        raise _Lacks("a run with a file of the index (data.index)")
    weeks = dates.to_period("W").unique()
    if len(weeks) < _FEWEST_WEEKS:
        raise _Lacks(f"dates in at least {_FEWEST_WEEKS} weeks, and the run has {len(weeks)}")
    try:
        with warnings.catch_warnings(action="ignore", category=bt.BacktestWarning):
            bt.estimate(
                study["data"]["index"],
                end=weeks[-_FEWEST_WEEKS].start_time.date(),
                form=study.get("index"),
                calendar=run.results.attrs["calendar"],
            )
    except bt.InputError as error:
        raise _Lacks(f"an index that gives estimates. {str(error).removesuffix('.')}") from None
    return study


_PARTS = {
    "paths": _paths,
    "fits": _fits,
    "conformal band": _conformal_band,
    "cache": _cache,
    "chain": _chain,
    "study": _study,
    "study with an index": _study_with_index,
}


def _skip(what):
    print(f"Some cells are skipped: they need {what}.")
    return MISSING


class _SkipCells(ast.NodeTransformer):
    def visit_Module(self, cell):
        variables = get_ipython().user_ns
        names = [node for node in ast.walk(cell) if isinstance(node, ast.Name)]
        assigned = {name.id for name in names if isinstance(name.ctx, ast.Store)}
        if any(variables.get(name.id) is MISSING for name in names if name.id not in assigned):
            variables.update(dict.fromkeys(assigned, MISSING))
            cell.body = []
        return cell


if shell := get_ipython():
    shell.ast_transformers.append(_SkipCells())
