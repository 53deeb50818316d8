import logging
import os
import shutil
import signal
import sys
import warnings
from collections import Counter
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings
from selenium import webdriver

from backtest.cli.main import main
from cluster import connect
from tests import crashes, markets
from tests.processes import Processes

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and would pass that on to the commands under test.
signal.signal(signal.SIGINT, signal.default_int_handler)


# Files and folders with few tests that each take long.
STARTED_FIRST = (
    "tests/test_notebooks.py",
    "tests/test_start.py",
    "tests/testbed/",
    "tests/page/",
    "tests/cluster/",
    "tests/study/",
    "tests/sweep/",
    "tests/paper/",
)


@pytest.hookimpl(trylast=True)  # after -m has deselected
def pytest_collection_modifyitems(items):
    """Order the files so that short ones come last, and parallel processes end together.

    xdist keeps this order with `--no-loadscope-reorder`. Its own goes by the number of tests alone.
    """
    tests_in = Counter(item.path for item in items)

    def position(item):
        ranks = (n for n, start in enumerate(STARTED_FIRST) if item.nodeid.startswith(start))
        return next(ranks, len(STARTED_FIRST)), -tests_in[item.path], item.path

    items.sort(key=position)


@pytest.fixture(scope="session")
def client():
    """Two worker processes: threads alone would hide what pickling and spawning break."""
    with connect.embedded(2) as client:
        client.run(_write_no_reports)
        crashes.CLIENTS.append(client)
        yield client


def _write_no_reports():
    mock.patch("backtest.study.tasks.reduce.write_report").start()
    mock.patch("backtest.study.tasks.reduce.draw_pictures", return_value={}).start()


@pytest.fixture(scope="session", autouse=True)
def no_reports():
    """A report takes longer than most runs here. Its own tests, and every subprocess, write one."""
    _write_no_reports()


@pytest.fixture(scope="session")
def spx():
    """The folder of real S&P 500 files."""
    if not (folder := os.environ.get("BACKTEST_MARKET_DATA")):
        pytest.skip("BACKTEST_MARKET_DATA is not set")
    return Path(folder).resolve() / "spx"


@pytest.fixture
def index():
    return markets.simulated_index()


@pytest.fixture
def quotes(index):
    return markets.four_dates(index)


@pytest.fixture
def command(monkeypatch, capsys):
    """Run `backtest ...` in this process: (exit status, standard output, standard error)."""

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["backtest", *map(str, arguments)])
        monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
        monkeypatch.setattr(logging, "disable", lambda *_: None)
        monkeypatch.setattr(signal, "signal", lambda *_: None)
        monkeypatch.setattr("cluster.processes.import_ahead", lambda *_: None)
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, *capsys.readouterr()

    return command


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as processes:
        yield processes


@pytest.fixture
def browser():
    """Headless Chromium, which can reach nothing but this machine."""
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in (
        *("headless", "disable-gpu", "disable-quic", "no-first-run", "window-size=1280,950"),
        *("disable-background-networking", "disable-component-update", "disable-sync"),
        "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        *(["no-sandbox"] if os.geteuid() == 0 else []),
    ):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser
