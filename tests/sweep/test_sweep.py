"""A sweep's variants are ordinary runs, which share what they can."""

import json
import shutil
from collections import Counter
from unittest import mock
from urllib.request import urlopen

import pandas as pd
import pytest
import xarray as xr

from backtest import BacktestWarning, InputError, conformal_band, open_run, open_sweep, run
from backtest.engines.interface import ChainProblem
from backtest.report.live.broadcast import SweepPage
from backtest.store.location import Location
from backtest.store.manifest import Listed, Listing
from backtest.study.folder import RunFolder
from tests import markets
from tests.crashes import hidden_from_workers, patched_everywhere, tasks_run
from tests.markets import GIVEN, study_of, write_study
from tests.same_runs import assert_same_folders

PDE = GIVEN | {"solver": {"engine": "pde"}, "select": {"contracts": "all"}}


@pytest.fixture(autouse=True)
def no_sweep_report(client):
    with patched_everywhere("backtest.study.sweep.write_sweep_report", lambda *_: None):
        yield


@pytest.fixture
def tasks(client, tmp_path_factory):
    """Gives the tasks so far, by kind. `priced` counts the dates that are not copied."""
    log = tmp_path_factory.mktemp("priced") / "log"

    def noting(**problem):
        with log.open("a") as marks:
            marks.write(".")
        return ChainProblem(**problem)

    log.touch()
    with (
        tasks_run(client) as ended,
        patched_everywhere("backtest.study.tasks.price.ChainProblem", noting),
    ):

        def counts():
            found = Counter(kind for kind, _ in ended())
            return found + Counter(priced=len(log.read_text()) - found["compile"])

        yield counts


def assert_each_equals_its_run_alone(sweep, study, folder, client):
    alone = {name: keys for name, keys in study.items() if name != "sweep"}
    for number, (name, variant) in enumerate(sweep.runs.items()):
        values = {key: sweep.coverage[key].sel(variant=name).item() for key in study["sweep"]}
        expected = run(alone, folder / str(number), client, overrides=values)
        assert_same_folders(variant.folder, expected.folder)
        assert (variant.study, variant.dropped) == (expected.study, expected.dropped)


@pytest.mark.slow
def test_variants_equal_their_runs_alone_and_share_the_work(index, quotes, client, tmp_path, tasks):
    sweep = {"uncertainty.sd_beta": [0.01, 0.02], "uncertainty.adapt": [False, True]}
    study = study_of(index, quotes, **PDE, sweep=sweep)
    found = run(study, tmp_path / "sweep", client)
    assert list(found.runs)[:2] == ["sd_beta=0.01,adapt=false", "sd_beta=0.01,adapt=true"]
    once = ("series", "read", "clean", "smooth", "carry")
    assert [tasks()[kind] for kind in (*once, "learn", "date")] == [1, 1, 1, 1, 1, 3, 8]
    assert_each_equals_its_run_alone(found, study, tmp_path, client)

    scores = found.coverage["score"].sel(band="adapted")
    assert scores.notnull().values.tolist() == [False, True, False, True]
    assert scores[1] == found.runs["sd_beta=0.01,adapt=true"].coverage["score"].sel(band="adapted")
    moved = shutil.copytree(found.runs["sd_beta=0.02,adapt=true"].folder, tmp_path / "moved")
    shutil.rmtree(tmp_path / "sweep")
    band = conformal_band(open_run(moved), kind="put", strike=950, expiry="2021-06-18")
    assert (band["adapted_lower"] < band["adapted_upper"]).all()


@pytest.mark.slow
def test_paths_are_copied_and_other_quotes_are_not(index, quotes, client, tmp_path, tasks):
    sweep = {
        "select.kind": ["put", "call"],
        "output.paths": ["none", "all", 2],
    }
    study = study_of(index, quotes, **GIVEN, select={"end": "2020-09-08"}, sweep=sweep)
    found = run(study, tmp_path / "sweep", client)
    assert tasks()["priced"] <= 8 < tasks()["date"]
    assert_each_equals_its_run_alone(found, study, tmp_path, client)


@pytest.mark.slow
def test_no_variant_takes_work_that_is_not_its_own(index, quotes, client, tmp_path, monkeypatch):
    """One at a time, so that each variant finds all that the others have left."""
    monkeypatch.setattr("backtest.study.sweep._AT_ONCE", 1)
    sweep = {
        "model.window": [60, 104],
        "uncertainty.sd_variance": [0.0, "estimate"],
        "uncertainty.level": [0.8, 0.95],
    }
    study = study_of(index, quotes.iloc[:16], solver={"engine": "pde"}, sweep=sweep)
    found = run(study, tmp_path / "sweep", client)
    last = {key: values[-1] for key, values in study.pop("sweep").items()}
    expected = run(study, tmp_path / "alone", client, overrides=last)
    assert_same_folders(list(found.runs.values())[-1].folder, expected.folder)


@pytest.mark.slow
def test_a_calibration_is_made_once(index, client, tmp_path, tasks):
    chains = markets.simulated_chains(index, range(700, 705), wander=0.05)
    sweep = {"data.quote_lag": [1, 2], "uncertainty.sd_rate": [0.0, 0.001]}
    study = study_of(index, chains, **PDE | {"model": {"source": "quotes"}}, sweep=sweep)
    found = run(study, tmp_path / "sweep", client)
    assert (len(found.runs), tasks()["calibrate"]) == (4, 1)
    assert_each_equals_its_run_alone(found, study, tmp_path, client)


@pytest.mark.slow
def test_a_later_variant_copies_the_dates_of_a_finished_one(index, quotes, client, tmp_path, tasks):
    study = study_of(index, quotes, **PDE, sweep={"uncertainty.adapt": [False]})
    run(study, tmp_path / "sweep", client)
    study["sweep"] = {"uncertainty.adapt": [True, False]}
    with hidden_from_workers(tmp_path):
        found = run(study, tmp_path / "sweep", client)
    assert tasks()["priced"] == 4
    assert_each_equals_its_run_alone(found, study, tmp_path, client)


@pytest.mark.slow
def test_corrected_data_are_refused_or_done_again_in_every_variant(index, quotes, client, tmp_path):
    sweep = {"uncertainty.adapt": [False, True], "model.sigma": [0.4, 0.5]}
    run(study_of(index, quotes.drop(9), **PDE, sweep=sweep), tmp_path / "sweep", client)
    study = study_of(index, quotes, **PDE, sweep=sweep)
    with pytest.raises(InputError, match=r"data\.quotes has changed on 2020-09-08"):
        run(study, tmp_path / "sweep", client)
    assert len(open_sweep(tmp_path / "sweep").runs) == 4
    found = run(study, tmp_path / "sweep", client, redo_changed=True)
    assert_each_equals_its_run_alone(found, study, tmp_path, client)


def test_view_names_a_variant_of_a_sweep(command, tmp_path):
    variants = {name: Listed(name, {}) for name in ("rho=0.0", "rho=0.5")}
    Listing("", variants, {}).write(Location(tmp_path))
    (tmp_path / "rho=0.5").mkdir()
    (tmp_path / "rho=0.5/run.json").touch()
    status, _, said = command("view", tmp_path)
    assert (status, said.count("\n")) == (2, 1)
    assert f"`backtest view {tmp_path / 'rho=0.5'}`" in said


def test_it_resumes_and_gains_values_and_keys(index, quotes, client, tmp_path, tasks, capsys):
    study = study_of(index, quotes.iloc[:8], **PDE)
    run(study | {"sweep": {"model.sigma": [0.4]}}, tmp_path, client)
    gained = {"uncertainty": {"sd_beta": [0.02]}, "model": {"sigma": [0.5, 0.4]}}
    study["select"] = {"contracts": "all", "end": "2030-01-01"}
    found = run(study | {"sweep": gained}, tmp_path, client)
    assert tasks()["priced"] == 2
    assert (
        "1 x 2 = 2 combinations. 2 variants will run, of which 1 resumes" in capsys.readouterr().err
    )
    assert found.runs["sd_beta=0.02,sigma=0.4"].folder == tmp_path / "sigma=0.4"

    listing = (tmp_path / "sweep.json").read_bytes()
    with pytest.raises(InputError, match=r"another study.*model\.rho"):
        run(study | {"sweep": gained}, tmp_path, client, overrides={"model.rho": 0.0})
    with pytest.raises(InputError, match="holds a sweep"):
        run(study, tmp_path, client)
    with pytest.raises(InputError, match="holds a single run"):
        run(study | {"sweep": gained}, tmp_path / "sigma=0.4", client)
    with pytest.raises(InputError, match="open_sweep"):
        open_run(tmp_path)
    assert (tmp_path / "sweep.json").read_bytes() == listing

    stopped = mock.patch("backtest.study.sweep.Runner", side_effect=KeyboardInterrupt)
    with stopped, pytest.raises(KeyboardInterrupt):
        run(study | {"sweep": gained}, tmp_path, client, overrides={"select.end": "2031-01-01"})
    assert ["select.end" in cause for cause in open_sweep(tmp_path).failures.values()] == [True] * 2


def test_a_failed_variant_stops_no_other(index, quotes, client, tmp_path, command):
    keys = '"model.sigma" = [0.4, -1, 0.5]\n"select.start" = [2020-09-20, 2031-01-01]'
    text = (
        f'[model]\nkappa = 4.0\ntheta = 0.04\nrho = 0.0\n[solver]\nengine = "pde"\n[sweep]\n{keys}'
    )
    study, out, commit = (
        write_study(tmp_path, index, quotes, text),
        tmp_path / "out",
        RunFolder.commit,
    )
    seen = []

    def faulty(self, *given):
        if self.study.model.sigma == 0.5:
            raise ZeroDivisionError("planted")
        commit(self, *given)
        with urlopen(client.dashboard_link.replace("status", "backtest.json")) as page:
            seen.append(json.load(page))

    arguments = ("run", study, "--out", out, "--scheduler", client.scheduler.address)
    with mock.patch.object(RunFolder, "commit", faulty):
        status, said, errors = command(*arguments)
    assert status == 1
    assert "Skipped sigma=-1,start=2020-09-20: model: sigma is -1" in errors
    assert "sigma=0.5,start=2020-09-20 failed: ZeroDivisionError: planted" in errors
    assert "sigma=0.4,start=2031-01-01 failed: The selection is empty" in errors
    assert "Only sigma=0.4,start=2020-09-20 has this band" in said
    assert "1 of 4 variants finished" in command("status", out)[1]
    assert (seen[0]["title"], len(seen[0]["stages"])) == (str(out), 4)

    assert command(*arguments, "--set", 'sweep."select.start"=[2020-09-20]')[0] == 0
    found = open_sweep(out)
    assert (len(found.runs), found.failures, len(found.skipped)) == (2, {}, 1)


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        (
            {"model.windw": [104]},
            r"in \[sweep\], model.windw is an unknown key. Did you mean window",
        ),
        ({"modle.window": [104]}, "Did you mean model"),
        ({"window": [104]}, "Did you mean model.window"),
        ({"model.level": [0.9]}, r"level in \[uncertainty\]"),
        ({"model.window": 104}, "no list of values"),
        ({"model.window": []}, "no list of values"),
        ({}, "lists no key"),
        ({"cluster.workers": [1, 2]}, "one cluster"),
        ({"model.window": [1, 2]}, "no combination.*window=1.*no window"),
        ({"solver.seed": range(30), "model.window": range(60, 90)}, "900 combinations"),
        ({"data.index": [pd.DataFrame()]}, "cannot name a variant"),
        ({"data.index": ["absent.csv", "missing.csv"]}, r"(absent|missing)\.csv"),
    ],
)
def test_bad_input_leaves_no_folder(index, quotes, client, tmp_path, sweep, message):
    with pytest.raises(InputError, match=message):
        run(study_of(index, quotes, sweep=sweep), tmp_path / "out", client)
    assert not (tmp_path / "out").exists()


def test_a_cluster_that_is_refused_leaves_no_folder(index, quotes, tmp_path):
    cluster = {"scheduler_file": tmp_path / "absent.json"}
    study = study_of(index, quotes, cluster=cluster, sweep={"solver.seed": range(4)})
    with pytest.raises(InputError, match="not a scheduler file"):
        run(study, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_an_interrupt_keeps_what_is_done(index, quotes, client, tmp_path, tasks, monkeypatch):
    sigmas = [0.3, 0.4, 0.5, 0.6, 0.7, 0.8]
    study = study_of(index, quotes, **PDE, sweep={"model.sigma": sigmas})

    monkeypatch.setattr("backtest.study.sweep._AT_ONCE", 2)
    interrupt = mock.patch.object(SweepPage, "finish", side_effect=KeyboardInterrupt)
    with interrupt, pytest.raises(KeyboardInterrupt):
        run(study, tmp_path, client)
    stopped = open_sweep(tmp_path)
    assert 0 < len(stopped.runs) < 6 == len(stopped.runs) + len(stopped.failures)
    assert not list(tmp_path.rglob("run.lock"))
    before = tasks()["priced"]
    assert len(run(study, tmp_path, client).runs) == 6
    assert 0 < tasks()["priced"] - before <= 4 * len(stopped.failures)


def test_levels_are_ranked_apart_and_names_stay_text(index, quotes, client, tmp_path, command):
    sweep = {"uncertainty.level": [0.9, 0.5], "output.title": ["<i>/../A"]}
    found = run(study_of(index, quotes.iloc[:8], **PDE, sweep=sweep), tmp_path, client)
    assert {variant.folder.parent for variant in found.runs.values()} == {tmp_path}
    with pytest.warns(BacktestWarning, match="0.5 and 0.9"):
        assert found.ranking["rank"].sel(band="bounds").values.tolist() == [1, 1]
    assert command("report", tmp_path)[0] == 0
    for page in ((tmp_path / "report.html").read_text(), found._repr_html_()):
        assert ("<i>" in page, "title=&lt;i&gt;" in page) == (False, True)


def test_overrides_and_quiet(index, quotes, client, tmp_path, capfd):
    study = study_of(index, quotes.iloc[:8], **PDE)
    overrides = {"model.sigma": 0.5, "uncertainty": {"corr": None, "sd_beta": 0.03}}
    more = {"scheme": {}, "sweep": {"solver.seed": [1, 2]}}
    removals = dict.fromkeys(more)
    found = run(study | more, tmp_path / "a", client, overrides=overrides | removals, quiet=True)
    assert capfd.readouterr() == ("", "")
    stored = found.results[["sigma", "corr", "sd_beta", "sd_kappa"]].isel(quote=0)
    assert stored.to_array().values.tolist() == [0.5, 0, 0.03, 0.6]
    assert study["model"]["sigma"] == 0.4

    texts = ["model.sigma=0.5", "uncertainty.corr=0.0", "uncertainty.sd_beta=0.03"]
    xr.testing.assert_identical(
        run(study, tmp_path / "b", client, overrides=texts).results, found.results
    )
    with pytest.raises(InputError, match="Did you mean sigma"):
        run(study, tmp_path / "c", client, overrides={"model.sigm": 0.5})
    with pytest.raises(InputError, match="is swept"):
        run(study | {"sweep": {"model.sigma": [1.0]}}, tmp_path / "c", overrides=overrides)
