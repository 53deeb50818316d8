"""One table in many forms must read the same, and an ambiguous form must name its key."""

import bz2
import gzip
import io
import zipfile

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtest import InputError
from backtest.market import delimited
from backtest.market.forms import QuotesForm
from backtest.market.quotes import read_quotes

PLAIN = pd.DataFrame(
    {
        "date": pd.to_datetime(["2021-03-01"] * 2 + ["2021-03-02"] * 2),
        "expiry": pd.to_datetime(["2021-06-18", "2021-12-17"] * 2),
        "kind": ["call", "put"] * 2,
        "strike": [950, 1262.5, 1000, 1200],
        "bid": [1051.25, 0, 3.1, 7],
        "ask": [1052.5, 0.05, 3.35, 7.125],
        "spot": [2001.5, 2001.5, 1999.25, 1999.25],
    }
)
DATE_FORMS = ["%Y-%m-%d", "%Y%m%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%y", "%d%b%Y", "%d-%b-%y"]
DATE_FORMS += ["%a %b %d %Y", "%B %d, %Y", "%Y-%m-%dT00:00:00+01:00", "%m/%d/%Y 4:00 PM"]
CSV = PLAIN.to_csv(index=False)


def assert_plain(found):
    table = found.table[list(PLAIN)].astype({"kind": str})
    pd.testing.assert_frame_equal(table, PLAIN, check_dtype=False, check_exact=True)


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    marks=st.sampled_from([",.", ",.,", ";,", ";,.", ";,\xa0", "\t.", "\t,", "|.'"]),
    date=st.sampled_from(DATE_FORMS),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Cotées, simulées\n\n", "sep=;\n"]),
    extras=st.sets(st.sampled_from(["pad", "blank", "reverse", "trail", "note", "again"])),
)
def test_every_form_reads_as_the_clean_file(
    tmp_path_factory, encoding, marks, date, case, end, title, extras
):
    delimiter, point, group = (*marks, "")[:3]

    def cell(value):
        if isinstance(value, float):
            value = f"{value:,}".translate({44: group, 46: point})
        text = case(value.strftime(date) if isinstance(value, pd.Timestamp) else value)
        return f'"{text}"' if delimiter in text else f" {text} " if "pad" in extras else text

    header, *rows = (
        delimiter.join(map(cell, row)) + delimiter * ("trail" in extras)
        for row in [list(PLAIN), *PLAIN.values]
    )
    rows = rows[::-1] if "reverse" in extras else rows
    rows[2:2] = ["", delimiter * 6] * ("blank" in extras) + [header] * ("again" in extras)
    text = title + "\n".join([header, *rows, *["Source: made up"] * ("note" in extras)])
    file = tmp_path_factory.mktemp("form") / "quotes.csv"
    file.write_bytes(text.replace("\n", end).encode(encoding))
    assert_plain(found := read_quotes(file, QuotesForm()))
    assert not found.dropped


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return buffer.getvalue()


def workbook(**sheets):
    with pd.ExcelWriter(buffer := io.BytesIO(), engine="openpyxl") as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name, index=False, startrow=2)
    return buffer.getvalue()


HALVES = [half.to_csv(index=False) for half in (PLAIN[:2], PLAIN[2:])]


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(CSV.encode()),
        bz2.compress(CSV.encode()),
        zipped(a_csv=HALVES[0], b_txt=HALVES[1], README_txt="About these files"),
        PLAIN.to_parquet(),
        PLAIN.set_index("date").to_parquet(),
        workbook(about=pd.DataFrame({"Disclaimer": ["made up"]}), data=PLAIN),
        PLAIN,
        PLAIN.set_index(["date", "expiry"]),
        PLAIN.set_index("date").rename_axis(None),
        PLAIN.astype(str),
    ],
    ids=lambda content: type(content).__name__,
)
def test_containers(reading, content):
    assert_plain(reading("quotes", content))


def test_a_folder_a_pattern_and_a_list(reading, tmp_path):
    folder = tmp_path / "[daily]"
    folder.mkdir()
    (folder / "1.csv").write_text(HALVES[0])
    (folder / "2.csv.gz").write_bytes(gzip.compress(HALVES[1].encode()))
    (folder / ".hidden.csv").write_text("not data")
    for source in (folder, folder / "*.csv*", [folder / "2.csv.gz", folder / "1.csv"]):
        assert_plain(reading("quotes", source))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_blocks_lose_no_row_and_keep_the_line_numbers(reading, monkeypatch, end, encoding):
    monkeypatch.setattr(delimited, "_BLOCK", 301)
    lines = ["date,expiry,kind,strike,mid"] + [
        f"2021-03-01,2021-06-18,call,{k},1.5" for k in range(1, 200)
    ]
    lines[50:50] = ["", "A note"]
    found = reading("quotes", end.join(lines).encode(encoding))
    assert found.table["strike"].tolist() == list(range(1, 200))
    lines[149] = lines[149].replace("1.5", "1.5x")
    with pytest.raises(InputError, match=r"line 150: mid is '1\.5x'"):
        reading("quotes", end.join(lines).encode(encoding))


@pytest.mark.parametrize(
    ("role", "content", "keys", "column", "value"),
    [
        (
            "rates",
            "date,rate\n01/02/2021,0.031",
            {"dayfirst": True},
            "date",
            pd.Timestamp("2021-02-01"),
        ),
        ("rates", "date,rate\n2021-01-04,0.25", {"percent": True}, "rate", 0.0025),
        ("index", "date;close;rv\n2021-01-04;1.234;1e-4", {"decimal": ","}, "close", 1234),
        ("index", "date,close,rv\n2021-01-04,9,0.0252", {"units": "annual_variance"}, "rv", 1e-4),
        ("index", "date,close,rv\n2021-01-04,9,0.01", {"units": "daily_volatility"}, "rv", 1e-4),
        (
            "index",
            "date,symbol,close,rv\n2021-01-04,A,1,1e-4\n2021-01-04,B,2,1e-4",
            {"symbol": "b"},
            "close",
            2,
        ),
        ("quotes", workbook(one=PLAIN, two=PLAIN[1:]), {"sheet": "two"}, "strike", 1262.5),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_what_is_ambiguous_names_the_key_that_settles_it(
    reading, role, content, keys, column, value
):
    with pytest.raises(InputError, match=f"{role}.{min(keys)}"):
        reading(role, content)
    found = reading(role, content, **keys).table[column][0]
    assert found == (value if column == "date" else pytest.approx(value))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no table"),
        (CSV.splitlines()[0], "no rows"),
        (CSV[:-20], "line 5: 4 cells under a header of 7"),
        (CSV.replace("2021-12-17", "2021-13-45"), "line 3: expiry is '2021-13-45'"),
        (CSV.replace("3.35", "inf"), "line 4: ask .* not finite"),
        (CSV.replace("spot", "bid"), "two columns named 'bid'"),
        (gzip.compress(CSV.encode())[:-12], "Check that it is whole"),
        (PLAIN.to_parquet()[:-9], "damaged Parquet"),
        (zipped(a_pdf="x"), "holds no CSV"),
        (CSV + "x" * 2_000_000, "line of over 1,000,000 bytes"),
        (gzip.compress(CSV.encode() + b"\n" * 5_100_000), "unpacks to over 5 MB"),
        (zipped(a_csv=bytes(5_100_000)), "unpacks to over 5 MB"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_broken_file_gets_its_cause(reading, content, message, monkeypatch):
    monkeypatch.setattr("backtest.market.sources.MIN_UNPACKED", 5_000_000)
    with pytest.raises(InputError, match=message):
        reading("quotes", content)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pack", [gzip.compress, lambda content: zipped(a_csv=content)], ids=["gzip", "zip"]
)
def test_the_default_limit_of_an_unpacked_file(reading, pack):
    with pytest.raises(InputError, match="unpacks to over 200 MB"):
        reading("quotes", pack(CSV.encode() + b"\n" * 210_000_000))
