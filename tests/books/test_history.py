"""`backtest value --history`."""

import csv
import json
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from backtest.books.dated_tasks import book_figures
from backtest.books.exceptions import traffic_light
from backtest.books.netting import netted
from backtest.store.history import write_table
from backtest.store.location import Location
from tests.books.market import DATES, FAR, GAP, NEAR, SHOCKS, SOON, STRIKE, true_price
from tests.crashes import FULL_DISK, failing_from, patched_everywhere
from tests.released.test_folders import unpack

COLUMNS = "expiry kind strike quantity book from until"
NAME = "=1+1<script>document.title='run'</script>"
ROWS = [
    (FAR, "call", STRIKE, 1, "far", None, None),
    (SOON, "put", STRIKE, 1, NAME, DATES[11], None),
    (NEAR, "call", STRIKE, -1, NAME, DATES[12], DATES[14]),
]


@pytest.fixture
def history(book_run, client, command, written, tmp_path):
    """Run the command: its exit status, its JSON, its messages and its table."""

    def history(rows=ROWS, *flags):
        where = "--out", tmp_path / "out", "--scheduler", client.scheduler.address
        file = written(rows, COLUMNS)
        status, text, said = command(
            "value", book_run.folder, file, "--history", "--json", *where, *flags
        )
        if not text:
            return status, None, said, None
        return status, json.loads(text), said, pd.read_csv(tmp_path / "out" / "history.csv")

    return history


def test_exceptions_are_the_shocked_dates(history, book_run, written, tmp_path):
    status, printed, _, table = history()
    far, other = (rows.set_index("date") for _, rows in table.groupby("book", sort=False))
    assert status == 0
    np.testing.assert_allclose(far["price"], [true_price(n, FAR, "call") for n in range(24)])
    assert far.index[far["exception"] == 1].tolist() == [DATES[n] for n in SHOCKS]
    assert far.index[far["exception"].isna()].tolist() == [DATES[GAP]]
    assert other["legs"].to_dict() == dict(zip(DATES[11:15], [1, 2, 1, 1], strict=True))
    alone = book_run.value(written(ROWS, COLUMNS), DATES[12]).sel(book=NAME)
    for name in ("lower", "upper", "legs_lower", "prudent_value", "delta"):
        assert other.loc[DATES[12], name] == pytest.approx(alone[name].item(), rel=1e-12)

    summary = printed["books"][0]
    band, prudent = summary["band"], summary["prudent_price"]
    assert (summary["dates"], summary["tested_dates"]) == (24, 23)
    assert (band["below"], band["above"], prudent["exceptions"]) == (2, 1, 0)
    assert (summary["prudent_dates"], prudent["tested_dates"]) == (14, 14)
    assert far.index[far["prudent_exception"].isna()].tolist() == DATES[:10]
    assert set(far["prudent_problem"].iloc[:10]) == {"too few earlier dates"}
    assert "needs 10 earlier priced dates" in printed["notes"][0]
    # Kupiec's ratio is at least that of 3 in 23 for every higher count, and for 0.
    assert band["kupiec_p"] == pytest.approx(binom.sf(2, 23, 0.05) + binom.pmf(0, 23, 0.05))
    assert (band["traffic_light"], prudent["traffic_light"]) == ("amber", None)
    assert printed["books"][1]["band"]["traffic_light"] is None
    assert f"line 3 (the {STRIKE:g} put of {SOON})" in printed["notes"][-1]

    page = (tmp_path / "out" / "history.html").read_text()
    assert "<script>" not in page
    assert "=1+1&lt;script&gt;" in page
    assert page.count("data:image/png") == 2
    assert table["book"].unique().tolist() == ["far", f"'{NAME}"]


def fails_on_a_shock(task):
    if abs(task.legs["bid"][0] - true_price(3, FAR, "call") + 40) < 0.2:
        raise ArithmeticError("no luck")
    return book_figures(task)


@pytest.mark.slow
def test_it_resumes_and_values_only_what_has_changed(history):
    rows = [(FAR, "call", STRIKE, 1, "far", None, DATES[7])]
    with failing_from("value/", 4, FULL_DISK):
        status, _, said, _ = history(rows)
    assert status == 1
    assert "Run the same command to resume" in said

    assert "on 8 dates; 5 dates to do" in history(rows)[2]
    _, _, said, whole = history(rows, "--confidence", "0.95")
    assert "on 8 dates; 8 dates to do" in said
    _, _, said, again = history(
        [(NEAR, "put", STRIKE, 1, "b", DATES[7], DATES[8]), *rows], "--confidence", "0.95"
    )
    assert "on 9 dates; 2 dates to do" in said
    pd.testing.assert_frame_equal(again[again["book"] == "far"].reset_index(drop=True), whole)


@pytest.mark.slow
def test_a_failed_date_is_in_no_test_and_is_tried_again(history):
    rows = [(FAR, "call", STRIKE, 1, "far", DATES[2], DATES[4])]
    with patched_everywhere("backtest.study.book_history.book_figures", fails_on_a_shock):
        status, printed, said, table = history(rows)
    (book,) = printed["books"]
    assert status == 1
    assert f"{DATES[3]} failed: ArithmeticError: no luck" in said
    assert table["status"].tolist() == ["done", "failed", "done"]
    assert (book["failed_dates"], book["tested_dates"], book["band"]["exceptions"]) == (1, 2, 1)

    status, printed, said, _ = history(rows)
    assert (status, printed["books"][0]["band"]["exceptions"]) == (0, 2)
    assert "1 date to do" in said


def fails_with_a_put(model, ellipsoid, chain, *others, **keys):
    if chain.put.any():
        raise ArithmeticError("no luck")
    return netted(model, ellipsoid, chain, *others, **keys)


def figures_without_puts(task):
    with mock.patch("backtest.books.one_date.netted", fails_with_a_put):
        return book_figures(task)


def test_a_book_that_fails_leaves_the_others_alone(history):
    rows = [(NEAR, kind, STRIKE, 1, kind, DATES[-1], None) for kind in ("put", "call")]
    with patched_everywhere("backtest.study.book_history.book_figures", figures_without_puts):
        status, _, said, table = history(rows)
    assert (status, table["status"].tolist()) == (1, ["failed", "done"])
    assert "Book 'put': ArithmeticError: no luck" in said
    assert table.loc[0, ["price", "prudent_value", "exception"]].isna().all()

    status, _, _, whole = history(rows)
    assert (status, whole["status"].tolist()) == (0, ["done", "done"])
    pd.testing.assert_frame_equal(table[1:], whole[1:], check_dtype=False)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("2020-01-17", "put", STRIKE, 1, "a", None, None), "expired by its start: "),
        ((FAR, "put", STRIKE, 1, "a", "2021-01-04", None), "No position is held"),
    ],
)
def test_positions_that_are_never_held(history, tmp_path, row, message):
    status, _, said, _ = history([row])
    assert status == 2
    assert message in said
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "name", ["history.csv", "history.html", "history.json", "run.json", "run.cache"]
)
def test_it_overwrites_no_file_of_another(history, tmp_path, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    assert history()[0] == 2
    assert [file.read_text() for file in (tmp_path / "out").iterdir()] == ["mine"]


@pytest.mark.slow
def test_a_history_of_the_first_format_is_kept(tmp_path, client, command):
    out = unpack("format-3-history", tmp_path)
    folder, flags = out / "books/positions", ("--history", "--scheduler", client.scheduler.address)
    before = {end: (folder / f"history.{end}").read_bytes() for end in ("csv", "html", "json")}
    for _ in range(2):
        assert command("value", out, tmp_path / "positions.csv", *flags)[0] == 0
        assert {end: (folder / f"history-format-1.{end}").read_bytes() for end in before} == before
    assert "misfit_adjustment" in pd.read_csv(folder / "history.csv")


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    guarded = ["=A1", "+1", "-2+3", "@SUM(A1)", " =A1", "\t=A1", "007", "1e5", "2024-01-05", "TRUE"]
    guarded += ["Mar-13", "5 January", "'007"]
    plain = ["May", "Marks 2", "期权", 'a, "b"\nc', "2024 hedges", "x=1"]
    write_table(Location(tmp_path), pd.DataFrame({"book": guarded + plain, "price": -1.5}))
    with (tmp_path / "history.csv").open(encoding="utf-8-sig", newline="") as file:
        _, *rows = csv.reader(file)
    assert rows == [[name, "-1.5"] for name in [f"'{name}" for name in guarded] + plain]


def test_basels_zones():
    """The table of the Basel Committee's framework of 1996."""
    zones = [traffic_light(count, 250, 0.01) for count in range(12)]
    assert zones == ["green"] * 5 + ["amber"] * 5 + ["red"] * 2
