"""Whole daily chains, calibrated, on a market with a variance premium and a crash."""

from pathlib import Path

import numpy as np
import pandas as pd

from backtest.demo.economy import DIVIDEND, RATE, simulated_days
from backtest.demo.exchange import quoted_chains
from backtest.demo.files import market_files, write_files

_FIRST_QUOTE = "2022-07-01"
_SEED = 7

_STUDY = f"""\
# Whole daily chains on a SIMULATED market. Point [data] at your own files to make it yours.
#
# The index crashes in February 2023, and then recovers. Its options carry a variance premium and
# a price for jumps. Heston's model has no jumps, so it misfits the short-dated wings.

[data]                   # paths are relative to this file
index = "index.csv"      # date, close and the day's realised variance, from 2015 on
quotes = "quotes.csv"    # as the vendor gave them; check with `backtest inspect`
rates = {RATE}             # a continuous rate, or a file
dividends = {DIVIDEND}        # a continuous yield, a file, or "parity"

[select]
every = "day"            # day, week or month
contracts = "all"        # atm, hold or all

[model]
name = "heston"          # "bates" adds jumps
source = "quotes"        # each date is priced from the fit to the chain of the day before
# To estimate from the index, write source = "index" and, for its last two years, window = 104.

[uncertainty]
level = 0.95             # add levels = [0.5, 0.8] for the curve of coverage against level
adapt = true             # adds the conformal band, a forecast from earlier quotes

[solver]
engine = "pde"           # solves once for a whole chain; "bsde" simulates quote by quote

[output]
title = "Daily chains on a simulated market with a crash"
"""


def write_chains_demo(folder: Path) -> Path:
    """Write the market and its study, and return the study's path. No other content is replaced."""
    write_files(folder, market_files(*market_with_crash(), _STUDY))
    return folder / "study.toml"


def market_with_crash() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The index, and the chains of its last year."""
    random = np.random.default_rng(_SEED)
    days = simulated_days(random)
    quotes = quoted_chains(days[days["date"] >= _FIRST_QUOTE], random)
    return days[["date", "close", "rv"]], quotes
