"""Contracts of fixed terms on 24 simulated dates, at the model's price but for some shocks."""

import pandas as pd

from tests.markets import DIVIDEND, GIVEN, RATE, TRUE, simulated_index, study_of
from tests.oracles import quantlib_price

INDEX = simulated_index()
ROWS = range(700, 724)
DATES = [f"{date:%Y-%m-%d}" for date in INDEX["date"][ROWS]]
SOON, NEAR, FAR = DATES[13], "2020-12-18", "2021-03-19"  # Fridays
STRIKE = round(INDEX["close"][700], -1)
GAP = 5  # the date on which the far call is not quoted
SHOCKS = {3: -40.0, 4: -40.0, 9: 40.0}  # to the far call's price, by date


def state_on(number):
    row = ROWS[number]
    variance = 252 * INDEX["rv"][row - 4 : row + 1].mean()
    return {"spot": INDEX["close"][row], "variance": variance, "rate": RATE, "dividend": DIVIDEND}


def years(number, expiry):
    return (pd.Timestamp(expiry) - pd.Timestamp(DATES[number])).days / 365


def true_price(number, expiry, kind, strike=STRIKE, model=TRUE, **changes):
    state = state_on(number) | changes
    return quantlib_price(model, strike, kind == "put", maturity=years(number, expiry), **state)


def quoted_contracts():
    rows = []
    for n, date in enumerate(DATES):
        for expiry, kind in ((SOON, "put"), (NEAR, "call"), (NEAR, "put"), (FAR, "call")):
            if date < expiry and (n, expiry) != (GAP, FAR):
                mid = true_price(n, expiry, kind) + SHOCKS.get(n, 0) * (expiry == FAR)
                rows.append((date, expiry, kind, STRIKE, 0.999 * mid, 1.001 * mid))
    return pd.DataFrame(rows, columns=["date", "expiry", "kind", "strike", "bid", "ask"])


def study(quotes, **sections):
    keys = GIVEN | {"select": {"contracts": "all"}, "solver": {"engine": "pde"}}
    return study_of(INDEX, quotes, **keys | sections)
