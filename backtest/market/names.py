"""What vendors call their columns."""

import re
from collections.abc import Iterable


def _sided(side: str, *names: str) -> str:
    marks = (side, f"{side}s", side[0])
    return " ".join(f"{mark}{name} {name}{mark}" for mark in marks for name in names)


# For each meaning, in order of preference, and without spaces or punctuation.
_NAMES = {
    "date": "date quotedate biddate tradedate datadate asofdate asof dateid observationdate "
    "pricedate pricingdate businessdate valuationdate snapshotdate tradingdate tradingday "
    "tradeday tdate quotedatetime quotetime datetime timestamp datum day dt "
    "dates effectivedate timeperiod tsevent tsrecv",
    "time": "time quotetime bartime msofday",
    "expiry": "expiry exdate expiration expirationdate expirydate expiredate expirdate expdate "
    "maturitydate expires exp maturity",
    "kind": "kind cpflag callput putcall callorput putorcall callputflag putcallflag right cp "
    "pc type flag side",
    "strike": "strike exerciseprice strk k",
    "bid": "bid bid1545 pxbid",
    "ask": "ask offer ask1545 pxask",
    "mid": "mid midpoint midquote mark pxmid optionprice premium price",
    "call_bid": _sided("call", "bid"),
    "call_ask": _sided("call", "ask", "offer"),
    "put_bid": _sided("put", "bid"),
    "put_ask": _sided("put", "ask", "offer"),
    "spot": "spot underlying underlyinglast underlyingmid underlier und undl stock stk indexprice "
    "indexlevel indexclose indexvalue activeunderlying",
    "spot_bid": "underlyingbid underlyingbid1545",
    "spot_ask": "underlyingask underlyingask1545",
    "rate": "rate riskfreerate interestrate zerorate riskfree irate rf r",
    "dividend": "dividend dividendyield divyield dividendrate divrate q",
    "underlying": "underlyingsymbol underlyingticker underlying ticker secid actsymbol symbol",
    "root": "root rootsymbol tradingclass",
    "morning": "morning amsettlement amsetflag amsettled settlementtype settlement settle "
    "expirytod",
    "style": "exercisestyle style exercisetype exercise",
    "open": "open pxopen o",
    "high": "high pxhigh h",
    "low": "low pxlow l",
    "close": "close closelast last pxlast c adjclose price level spot",
    "rv": "rv rv5 realizedvariance realisedvariance realizedvar realisedvar variance var",
    "volatility": "realizedvolatility realisedvolatility realizedvol realisedvol volatility",
    "days": "days daystomaturity",
    "maturity": "maturity years tenor term",
    "yield": "yield value obsvalue",
}
_DECORATION = (
    r"(?:option|opt|contract|best|closing|close|eod|daily|annual|annuali[sz]ed)*",
    r"(?:price|px|eod|close|last|level|value|usd|eur|00|bps?|pct|percent)*",
)


def normalise(name: object) -> str:
    return re.sub(r"[\W_]+", "_", str(name).lower().replace("%", " pct ")).strip("_")


def candidates(columns: Iterable[str], meaning: str) -> list[list[str]]:
    """The columns that may have this meaning, in groups from the likeliest down."""
    groups, squashed = [], {column: column.replace("_", "") for column in columns}
    for name in _NAMES.get(meaning, "").split():
        for pattern in (name, name.join(_DECORATION)):
            groups.append([c for c, text in squashed.items() if re.fullmatch(pattern, text)])
    return [group for group in groups if group]


def known(columns: Iterable[str]) -> int:
    """How many meanings these names have. A single letter is as likely to be data."""
    words = [column for column in columns if len(column) > 1]
    return sum(column.replace("_", "") in _ALL for column in set(words))


_ALL = frozenset(" ".join(_NAMES.values()).split())
