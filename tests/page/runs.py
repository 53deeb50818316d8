"""A small calibrated study, and the page's answers about any folder."""

import json
from functools import cache
from itertools import product
from urllib.parse import urlencode
from urllib.request import urlopen

import numpy as np
import pandas as pd

import backtest
from backtest.report.live.answers import FolderPage
from backtest.store.location import Location
from tests.markets import DIVIDEND, RATE, TRUE, simulated_index, study_of
from tests.oracles import quantlib_price

INDEX, FAILED = simulated_index(), "2020-09-30"
MARKUP = "<img src=x onerror=alert(1)>"
CAUSE = f"ValueError: {MARKUP}"


@cache
def chains():
    """Forty contracts on ten dates, with noise, so that some are missed on either side."""
    random, first, rows = np.random.default_rng(0), INDEX.iloc[712], []
    kinds = ("call", "put")
    for date, spot, rv in INDEX[712:722].itertuples(index=False):
        state = {"spot": spot, "variance": 252 * rv, "rate": RATE, "dividend": DIVIDEND}
        for days, sds, kind in product((28, 91, 182, 546), (-1.6, -0.8, 0, 0.6, 1.2), kinds):
            expiry = first["date"] + pd.Timedelta(days=days)
            strike = round(first["close"] * np.exp(sds * 0.18 * np.sqrt(days / 365)))
            years = (expiry - date).days / 365
            mid = quantlib_price(TRUE, strike, kind == "put", maturity=years, **state)
            mid *= 1 + 0.005 * random.normal()
            rows.append((date, expiry, kind, strike, 0.999 * mid, 1.001 * mid))
    return pd.DataFrame(rows, columns=["date", "expiry", "kind", "strike", "bid", "ask"])


def study(quotes):
    keys = {"select": {"contracts": "all"}, "solver": {"engine": "pde"}}
    keys |= {"model": {"source": "quotes"}, "uncertainty": {"adapt": True, "level": 0.8}}
    return study_of(INDEX, quotes, **keys)


def page_of(folder):
    """A function from a question's keywords to the answer, as a browser would parse it."""
    page = FolderPage(Location.of(folder))
    return lambda **question: json.loads(page.answer(question).text())


def fetched(link, **question):
    with urlopen(f"{link}.json?{urlencode(question)}", timeout=30) as response:
        return json.load(response)


def by_date(answer):
    table = pd.DataFrame(answer["columns"])
    numbers = table.drop(columns=["date", "state"]).astype(float).assign(state=table["state"])
    return numbers.set_index(pd.to_datetime(table["date"], unit="ms"))


def assert_has_the_statistics(answer, run):
    coverage = backtest.coverage(run)
    assert list(answer["table"]["cells"]) == coverage["band"].values.tolist()
    forms = {"coverage": ".1%", "width_to_price": ".0%", "score": ",.1f", "quotes": ",.0f"}
    for band, cells in answer["table"]["cells"].items():
        values = {name: coverage[name].sel(band=band).item() for name in forms}
        assert cells == ["-" if np.isnan(v) else format(v, forms[k]) for k, v in values.items()]
