"""Every row of a positions file becomes a position, or is named with its line."""

import csv
import datetime as dt
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backtest import InputError
from backtest.market.forms import PositionsForm
from backtest.market.positions import read_positions
from backtest.market.recognition import recognise

HEADER, ROW = "expiry,kind,strike,quantity", "2024-06-21,call,5000"
BOOKS = ["007", "a,\nb", "1e5", "NA", "null", "2024-01-05", "=SUM(A1)", "<b>", "对冲", "Total"]
PLAIN = pd.DataFrame(
    {
        "book": BOOKS,
        "expiry": pd.to_datetime(["2024-06-21", "2024-12-03"] * 5).astype("M8[s]"),
        "kind": ["call", "put"] * 5,
        "strike": [5000, 4512.5] * 5,
        "quantity": [-1500, 0.125, 0, -5, 3] * 2,
        "mark": [1112.75, np.nan, 0, 0.05, 7] * 2,
        "from": pd.to_datetime(["2024-01-05", None] * 5).astype("M8[s]"),
        "until": pd.to_datetime([None, "2024-03-04"] * 5).astype("M8[s]"),
        "morning": np.nan,
    }
)


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(*lines, end="\n", **keys):
        (tmp_path / "p.csv").write_text("\n".join(lines) + end, "utf-8")
        return read_positions("p.csv", PositionsForm(**keys))

    return read


def assert_plain(found):
    pd.testing.assert_frame_equal(found.table.drop(columns="place"), PLAIN, check_exact=True)
    assert found.warnings == []


@settings(max_examples=6, derandomize=True, deadline=None)
@given(
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "utf-8"]),
    marks=st.sampled_from([";,.", ",.,", "\t,\xa0", "|.'"]),
    negative=st.sampled_from(["({})", "\u2212{}", "{}-", "-{}"]),
    date=st.sampled_from(["%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d-%b-%y"]),
    end=st.sampled_from(["\r\n", "\r", "\n"]),
    asides=st.lists(st.sampled_from(["", "\n", '# 5" of, notes\n']), min_size=10, max_size=10),
    pack=st.sampled_from([gzip.compress, bytes]),
)
def test_every_form_gives_the_same_positions_on_their_own_lines(
    tmp_path_factory, encoding, marks, negative, date, end, asides, pack
):
    def spelt(cell):
        if isinstance(cell, str) or pd.isna(cell):
            return cell if isinstance(cell, str) else ""
        if isinstance(cell, pd.Timestamp):
            return cell.strftime(date)
        digits = f"{abs(cell):,g}".translate(str.maketrans(".,", marks[1:]))
        return negative.format(digits) if cell < 0 else digits

    text, lines = io.StringIO(), []
    writer = csv.writer(text, delimiter=marks[0], lineterminator="\n")
    text.write("Positions, as exported\n\n")
    writer.writerow(["Portfolio", "Expiration", "Right", "Strike", "Qty", "Mark", "Start", "End"])
    for aside, row in zip(asides, PLAIN.iloc[:, :-1].to_numpy(), strict=True):
        text.write(aside)
        lines.append(text.getvalue().count("\n") + 1)
        writer.writerow(map(spelt, row))
    file = tmp_path_factory.mktemp("positions") / "p.csv"
    file.write_bytes(pack(text.getvalue().replace("\n", end).encode(encoding)))
    found = read_positions(file)
    assert_plain(found)
    assert found.table["place"].tolist() == [f"{file}, line {line}" for line in lines]


def test_frames_parquet_and_sheets(tmp_path):
    frame = PLAIN.drop(columns="morning")
    assert_plain(read_positions(frame))
    frame.assign(tags=[["a", "b"]] * len(frame)).to_parquet(tmp_path / "p.parquet")
    assert_plain(read_positions(tmp_path / "p.parquet"))
    book = openpyxl.Workbook()
    position = [None, 7, dt.date(2024, 6, 21), "P", 4512.5, "(5)"]
    for row in (["Title"], [None, "desk", *HEADER.split(",")], position, [], position):
        book.active.append(row)
    book.save(tmp_path / "p.xlsx")
    found = read_positions(tmp_path / "p.xlsx").table
    assert [place[-13:] for place in found["place"]] == ["p.xlsx, row 3", "p.xlsx, row 5"]
    assert found[["book", "strike", "quantity"]].to_numpy().tolist() == [["7", 4512.5, -5]] * 2


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        (
            f"{HEADER},mark",
            f"{ROW},1,",
            {
                f"{ROW},,": "the quantity is missing",
                "2024-06-21,future,5000,1,": "kind is 'future', which is neither call nor put",
                "2024-06-31,put,5000,1,": "expiry is '2024-06-31', which is not a date",
                "2024-06-21,put,0,1,": "strike is '0', but a strike must be above 0",
                f"{ROW},1,-2": "mark is '-2', which is negative",
            },
        ),
        (
            f"book,{HEADER},mark",
            f"a,{ROW},1,",
            {
                f",{ROW},1,": "the book is missing",
                f"a,{ROW},1,000,": "it has 7 cells",
                "Total,,,,12,": "it is a row of totals",
                f"a,{ROW},1": "it has 5 cells under a header of 6",
                "hedg": "it holds only 'hedg'",
            },
        ),
        (
            "symbol,qty,side,from,until",
            "SPXW240621C05000000,-1,sell,2024-06-21,2024-06-21",
            {
                "SPXW240621C05000000,1,sell,,": "side is 'sell', which contradicts the sign",
                "SPXW240621C05100000,1,,,": "the side is missing",
                "SPXW240621C5000,1,buy,,": "symbol is 'SPXW240621C5000', whose strike may",
                "SPXW240621C05000000,1,b,2024-02-02,2024-02-01": "it is held until 2024-02-01",
                "SPXW240621C05000000,1,b,2024-06-22,": "it is held from 2024-06-22",
            },
        ),
        (
            "symbol,qty,strike,style",
            "SPX240621C05000000,1,5000,E",
            {
                "SPX240621C05000000,1,5100,E": "symbol is 'SPX240621C05000000', which contradicts",
                "SPX1240621C05000000,1,,E": "its root is that of an adjusted contract",
                "SPX240621C05100000,1,,A": "the option is American",
                "SPX June,1,,E": "symbol is 'SPX June', which is not the name of an option",
                "SPX240621C05200000,1e999,,E": "qty is '1e999', which is not finite",
            },
        ),
    ],
)
def test_bad_rows_are_named_in_one_message(read, header, good, bad):
    with pytest.raises(InputError) as raised:
        read(header, *[good] * 4, *bad)
    lines = str(raised.value).splitlines()
    for number, (line, cause) in enumerate(zip(lines, bad.values(), strict=True), 6):
        assert line.startswith(f"p.csv, line {number}: {cause}")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([""], "p.csv is empty"),
        ([HEADER, "# none"], "a header but no positions"),
        ([HEADER, *[f"{ROW},"] * 8], "line 6: the quantity is missing.*\n3 more lines"),
        (["symbol,qty", "SPX240621C05000000,", "SPX240621C05000000,1"], "line 2: the quantity"),
        ([HEADER, "01/02/2024,put,5,1"], "line 2: .* --set dayfirst=true"),
        ([HEADER.replace(",", ";"), "2024-06-21;put;4.500;1"], 'line 2: .* "decimal=,"'),
        ([f"{HEADER},book", f'{ROW},1,"a', f"{ROW},2,b"], "line 2: a quotation mark"),
        ([HEADER, f'{ROW},"1,000"', f'{ROW},"1,5"'], "line 2: quantity is '1,000'"),
        ([f"{ROW},1", HEADER, f"{ROW},2"], "line 1: .* above the header"),
        ([f"{HEADER},way", f"{ROW},1,Sell"], "--set columns.side=way"),
        ([f"{HEADER},underlying", f"{ROW},1,S&P 500", f"{ROW},1,NDX"], "--set symbol=NDX"),
        (["expiry,kind,strike,position value", f"{ROW},1"], "--set columns.quantity=NAME"),
    ],
)
def test_what_is_in_doubt_is_refused(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(*lines)


def test_the_side_and_the_multiplier_are_applied(read):
    lines = (f"{HEADER},B/S,contract size", f"{ROW},2,S,100", f"{ROW},3,B,10")
    found = read(*lines)
    assert found.table["quantity"].tolist() == [-200, 30]
    assert "multiplied by 'contract size'" in found.warnings[0]
    found = read(*lines, columns={"side": "", "multiplier": ""})
    assert (found.table["quantity"].tolist(), found.warnings) == ([2, 3], [])


def test_names_give_the_terms_and_the_settlement(read):
    names = ["SPX   240621P04512500", "SPXW240621C05000000", "SPX240607C05000000"]
    rows = [f"{name},1,option" for name in (*names, "NDX240621C18000000")]
    found = read("contract,position,kind", *rows, symbol="SPX")
    assert found.table.iloc[0, 1:5].tolist() == ["book", pd.Timestamp("2024-06-21"), "put", 4512.5]
    np.testing.assert_array_equal(found.table["morning"], [1, 0, np.nan])
    assert found.warnings == ["p.csv, line 5: it is not on SPX, so it is left out."]


def test_what_is_not_read_gets_a_warning(read):
    rows = (f"#1,{ROW},1,9,,AM", f"b,{ROW},1,9,,PM", "Source: the broker")
    found = read(f"book,{HEADER},price,untill,settlement", *rows)
    assert found.table[["book", "morning"]].to_numpy().tolist() == [["#1", 1], ["b", 0]]
    assert found.table["mark"].isna().all()
    for text in ("line 4: 'Source", "line 2: it starts with #", "mark=price", "until=untill"):
        assert text in " ".join(found.warnings)
    found = read(HEADER, f"#{ROW},1", f"{ROW},1", end="")
    assert found.table["place"].tolist() == ["p.csv, line 3"]
    assert "line 2: it starts with #" in found.warnings[0]
    assert "line 3: the file ends without a line break" in found.warnings[1]


def test_positions_do_not_pass_for_quotes(reading, tmp_path):
    found = reading("quotes", f"date,book,{HEADER},mark\n2024-01-05,a,{ROW},1,9\n")
    assert "may hold positions" in found.warnings[0]
    with pytest.raises(InputError, match="holds positions"):
        recognise(tmp_path / "file.csv")
