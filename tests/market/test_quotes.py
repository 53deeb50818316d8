"""Vendors' layouts, with made-up values: one call and one put."""

import pandas as pd
import pytest

from backtest import InputError

LAYOUTS = {
    "OptionMetrics": """secid,date,exdate,cp_flag,strike_price,best_bid,best_offer,exercise_style
108105,20210301,20210619,C,2000000,51,52,E
108105,20210301,20210619,P,2000000,41,42,E""",
    "CBOE DataShop": """underlying_symbol,quote_date,root,expiration,strike,option_type,close,\
bid_1545,ask_1545,bid_size_eod,bid_eod,ask_eod,underlying_bid_eod,underlying_ask_eod
^SPX,2021-03-01,SPXW,2021-06-18,2000.000,c,9,1,2,7,51,52,2010,2011
^SPX,2021-03-01,SPXW,2021-06-18,2000.000,p,9,1,2,7,41,42,2010,2011""",
    "CBOE quote table, old": """SPX (S&P 500 INDEX),2010.50,+1.25,
Mar 01 2021 @ 16:15 ET,
Calls,Last Sale,Net,Bid,Ask,Puts,Last Sale,Net,Bid,Ask,
21 Jun 2000.00 (SPXW2118F2000-E),0.0,0.0,51,52,21 Jun 2000.00 (SPXW2118R2000-E),0.0,0.0,41,42,""",
    "CBOE quote table, new": """
S&P 500 Index,Last: 2010.5,Change:  1.25
"Date: March 1, 2021, 4:15 PM EST",Bid: 2009.1,Ask: 2012.2
Expiration Date,Calls,Bid,Ask,Strike,Puts,Bid,Ask
Fri Jun 18 2021,SPXW210618C02000000,51,52,2000.00,SPXW210618P02000000,41,42""",
    "OptionsDX": """[QUOTE_UNIXTIME], [QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [C_BID], \
[C_ASK], [STRIKE], [P_BID], [P_ASK], [STRIKE_DISTANCE]
1614632400, 2021-03-01, 2010.5, 2021-06-18, 51, 52, 2000, 41, 42, 10.5""",
    "DeltaNeutral": """underlying,underlying_last,optionroot,type,expiration,quotedate,\
strike,bid,ask
SPX,2010.5,SPXW210618C02000000,call,06/18/2021,03/01/2021,2000,51,52
SPX,2010.5,SPXW210618P02000000,put,06/18/2021,03/01/2021,2000,41,42""",
    "side by side": """ticker,tradeDate,stkPx,expirDate,strike,cBidPx,cAskPx,pBidPx,pAskPx
SPX,2021-03-01,2010.5,2021-06-18,2000,51,52,41,42""",
    "usual names": """As Of Date,Type,Put/Call,Maturity,Strike Price (USD),Best Bid,Best Offer
1 March 2021,option,Call,18 June 2021,"$2,000.00",51,52
1 March 2021,option,Put,18 June 2021,"$2,000.00",41,42""",
    "a symbol alone": """timestamp,id,bid_price,ask_price
1614632400,O:SPXW210618C02000000,51,52
1614632400,SPXW  210618P02000000,41,42""",
}
HEADER = "date,expiry,kind,strike,bid,ask"


def assert_the_pair(table):
    day, expiry = pd.Timestamp("2021-03-01"), pd.Timestamp("2021-06-18")
    expected = [[day, expiry, "call", 2000, 51, 52], [day, expiry, "put", 2000, 41, 42]]
    assert table[HEADER.split(",")].values.tolist() == expected


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(reading, name):
    found = reading("quotes", LAYOUTS[name])
    assert_the_pair(found.table)
    assert not found.table["morning"].any()
    assert (found.table["spot"] == 2010.5).all() == ("2010" in LAYOUTS[name])
    assert name[0].islower() or name.startswith(found.layouts[0])


def test_strikes_that_a_user_has_divided_are_left_alone(reading):
    assert_the_pair(reading("quotes", LAYOUTS["OptionMetrics"].replace("2000000", "2000")).table)


def test_a_column_map_settles_the_rest(reading):
    text = "Tag;Verfall;Art;Basis;Geld;Brief\n"
    text += "1.3.2021;18.6.2021;C;200;51;52\n1.3.2021;18.6.2021;P;200;41;42"
    with pytest.raises(InputError, match=r"quotes\.columns\.date"):
        reading("quotes", text)
    columns = dict(zip(HEADER.split(","), text.split()[0].split(";"), strict=True))
    assert_the_pair(reading("quotes", text, columns=columns, strike_divisor=0.1).table)


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("2021-03-01,2021-06-18,call,1,3,2", "the bid is above the ask"),
        ("2021-03-01,2021-06-18,call,1,,2", "the bid or the ask is empty"),
        ("2021-03-01,2021-06-18,call,1,0,0", "the ask is zero, or a price negative"),
        ("2021-03-01,,call,1,1,2", "the date or a term is missing"),
        ("2021-03-01,2021-03-01,call,1,1,2", "the option has expired"),
        ("2021-03-06,2021-06-18,call,1,1,2", "the date is on a weekend"),
        ("2021-03-01,2021-06-19,put,2000,41,42", "a repeat of another row"),
        ("2021-03-01 09:31,2021-06-18,put,2000,1,2", "an earlier snapshot of the day"),
        (
            "2021-03-02,2021-06-18,put,1,1,2\n2021-03-02,2021-06-18,put,1,1,3",
            "one contract has differing rows on one date",
        ),
    ],
)
def test_each_dropped_row_is_counted_under_its_reason(reading, row, reason):
    day = "2021-03-01 16:00" if ":" in row else "2021-03-01"
    found = reading(
        "quotes",
        f"{HEADER}\n{day},2021-06-18,put,2000,41,42\n{row}\n{day},2021-06-18,call,2000,51,52",
    )
    assert_the_pair(found.table)
    assert found.dropped == {reason: 1 + row.count("\n")}


def test_a_saturday_after_good_friday_settles_on_the_thursday(reading):
    found = reading("quotes", f"{HEADER}\n2014-03-03,2014-04-19,put,1,1,2")
    assert found.table["expiry"][0] == pd.Timestamp("2014-04-17")


def test_a_weekends_snapshot_is_fridays(reading):
    found = reading("quotes", LAYOUTS["CBOE quote table, new"].replace("March 1", "March 7"))
    assert found.table["date"][0] == pd.Timestamp("2021-03-05")


@pytest.mark.parametrize(
    ("column", "marks"),
    [
        ("am_settlement", "0 1"),
        ("Settlement", "PM AM"),
        ("symbol", "SPXW SPX"),
        ("root", "SPXW SPX"),
        ("symbol", "SPXW210618P00001000 SPX210618P00001000"),
    ],
)
def test_morning_and_evening_contracts_are_not_duplicates(reading, column, marks):
    rows = [f"2021-03-01,2021-06-18,put,1,{bid},3,{mark}" for bid, mark in enumerate(marks.split())]
    found = reading("quotes", "\n".join([f"{HEADER},{column}", *rows]))
    assert found.table[["morning", "bid"]].values.tolist() == [[True, 1], [False, 0]]


def test_several_underlyings_need_a_choice(reading):
    text = (
        LAYOUTS["DeltaNeutral"]
        + "\nSPY,201.1,SPY210618C00200000,call,06/18/2021,03/01/2021,200,5,6"
    )
    with pytest.raises(InputError, match=r"SPX, SPY\. Set quotes\.symbol"):
        reading("quotes", text)
    with pytest.raises(InputError, match="there is SPX, SPY"):
        reading("quotes", text, symbol="NDX")
    found = reading("quotes", text, symbol="^SPX")
    assert_the_pair(found.table)
    assert found.dropped == {"another underlying": 1}


def test_american_options_are_refused_unless_allowed(reading):
    text = LAYOUTS["OptionMetrics"].replace(",E", ",A")
    with pytest.raises(InputError, match="allow_american"):
        reading("quotes", text)
    assert "early exercise" in reading("quotes", text, allow_american=True).warnings[0]


@pytest.mark.parametrize(
    ("file", "rows", "spot"),
    [
        ("cboe-datashop.csv", 534, 1108.49),
        ("cboe-quote-table-2011.csv", 1920, 1290.59),
        ("cboe-quote-table-2022.csv", 600, 3900.86),
        ("deltaneutral.csv", 300, 2695.79),
        ("optionmetrics-opprcd.csv", 300, 870),
        ("optionsdx.txt", 600, 109.99),
    ],
)
def test_real_files_are_accounted_for_and_keep_to_put_call_parity(reading, spx, file, rows, spot):
    found = reading("quotes", spx.parent / "layouts" / file, allow_american=True)
    assert len(found.table) + found.dropped.total() == rows
    first = found.table[found.table["expiry"] == found.table["expiry"].min()]
    mids = first.pivot_table("ask", "strike", "kind", observed=True).dropna()
    assert (mids.index + mids["call"] - mids["put"]).median() == pytest.approx(spot, rel=0.005)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "As of 2021-03-01 (last close 2021-02-26)\nexpiry,kind,strike,mid\n2021-06-18,c,1,1",
            "'date'",
        ),
        ("expiry,kind,strike,mid,Time\n2021-06-18,c,1,1,02/26/21", "'date'"),
        (f"{HEADER}_1,ask_2\n2021-03-01,2021-06-18,c,1,1,2,3", "'ask_1' or 'ask_2'"),
        (f"{HEADER},ticker\n2021-03-01,2021-06-18,c,1,1,2,SPY US Equity", "American"),
    ],
)
def test_a_lookalike_is_not_misread(reading, text, message):
    with pytest.raises(InputError, match=message):
        reading("quotes", text)
