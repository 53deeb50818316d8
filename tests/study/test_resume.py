"""Resuming in a folder that is unfinished, damaged or in use."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

from backtest import InputError, open_run, run
from backtest.store.location import Location
from backtest.store.lock import locked
from tests.markets import four_dates, simulated_index, study_of


def assert_same_run(found, expected):
    for name in ("results", "paths", "coverage"):
        xr.testing.assert_identical(getattr(found, name), getattr(expected, name))
        stored = (
            xr.open_zarr(f"{r.folder}/{name}.zarr", chunks=None).load() for r in (found, expected)
        )
        xr.testing.assert_identical(*stored)


@pytest.fixture(scope="module")
def whole(client, tmp_path_factory):
    index = simulated_index()
    return run(study_of(index, four_dates(index)), tmp_path_factory.mktemp("whole"), client)


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole.folder, tmp_path / "copy")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["bsde", "pde"])
def test_when_the_inputs_grow_only_later_dates_are_computed(
    index, quotes, client, tmp_path, capsys, engine
):
    solver = {"engine": engine}
    run(study_of(index[:702], quotes[:16], solver=solver), tmp_path / "grown", client)
    grown = run(study_of(index, quotes, solver=solver), tmp_path / "grown", client)
    assert "4 dates; 2 dates to do" in capsys.readouterr().err
    assert_same_run(grown, run(study_of(index, quotes, solver=solver), tmp_path / "whole", client))


def test_a_finished_run_starts_no_cluster_and_changes_no_file(index, quotes, whole):
    def files():
        return {f: f.stat().st_mtime_ns for f in whole.folder.glob("*.zarr/**/*") if f.is_file()}

    before = files()
    run(study_of(index, quotes, cluster={"scheduler": "none://here"}), whole.folder)
    assert files() == before


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (
            lambda i, q: study_of(i, q.assign(ask=q["ask"] + (q.index == 8))),
            "data.quotes has changed on 2020-09-08, in <DataFrame>",
        ),
        (lambda i, q: study_of(i[1:], q), "data.index has changed on 2018-01-01"),
        (lambda i, q: study_of(i, q[:24]), "data.quotes has changed on 2020-09-25"),
        (
            lambda i, q: study_of(i, q, select={"end": "2020-09-20"}),
            "changed on 2020-09-25, though the files are the same: select.end was not set",
        ),
        (lambda i, q: study_of(i, q, data={"rates": 0.04}), r"data.rates \(was 0.03, now 0.04\)"),
        (lambda i, q: study_of(i, q, solver={"seed": 1}), r"solver.seed \(was 0, now 1\)"),
    ],
)
def test_a_changed_study_or_past_is_refused_by_name(index, quotes, client, whole, change, named):
    with pytest.raises(InputError, match=named):
        run(change(index, quotes), whole.folder, client)
    xr.testing.assert_identical(open_run(whole.folder).results, whole.results)


def truncate(file):
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


@pytest.mark.slow
@pytest.mark.parametrize("damage", [Path.unlink, truncate])
@pytest.mark.parametrize(
    ("file", "believed"),
    [
        ("paths.zarr/spot/c/1/0/0/0", 6),
        ("results.zarr/upper/c/0", 0),
        ("results.zarr/status/c/0", 8),
        ("results.zarr/lower/zarr.json", 8),
        ("results.zarr/checksums/bounds/2020Q3.json", 0),
        ("results.zarr/checksums/naive/2020Q3.json", 8),
        ("results.zarr/checksums/quotes/2020Q3.json", None),
        ("results.zarr/checksums/parameters/2020Q3.json", None),
        ("results.zarr/naive_upper/c/0", 8),
        ("results.zarr/check_lower/c/0", 0),  # all NaN
        ("results.zarr/zarr.json", 8),
        ("coverage.zarr/score/c/0", 8),
        ("results.zarr/date/c/0", None),
        ("results.zarr/kind/c/0", None),
        ("paths.zarr/expiry/c/0/0", None),
    ],
)
def test_a_damaged_file_is_never_believed_and_is_repaired(
    index, quotes, client, whole, copy, damage, file, believed
):
    damage(copy / file)
    if believed is None:
        with pytest.raises(InputError, match="damaged"):
            open_run(copy)
    else:
        opened = open_run(copy)
        assert (opened.results["status"] == 1).sum() == opened.results["price"].count() == believed
        assert opened.coverage["quotes"][0] == believed
    assert_same_run(run(study_of(index, quotes), copy, client), whole)


@pytest.mark.slow
def test_a_failed_date_is_tried_again(index, quotes, client, whole, tmp_path):
    out = tmp_path / "out"
    run(study_of(index, quotes[:8]), out, client)
    (out / "paths.zarr/spot/c/2").write_text("in the way of the third date's folder")
    assert list(run(study_of(index, quotes), out, client).failures) == ["2020-09-16"]
    (out / "paths.zarr/spot/c/2").unlink()
    finished = run(study_of(index, quotes), out, client)
    assert finished.failures == json.loads((out / "run.json").read_text())["failures"] == {}
    assert_same_run(finished, whole)


def test_a_folder_in_use_is_refused(index, quotes, client, tmp_path):
    with locked(Location(tmp_path)), pytest.raises(InputError, match="in use by process"):
        run(study_of(index, quotes), tmp_path, client)
