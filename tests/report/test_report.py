import re
import tomllib

import numpy as np
import pytest
import xarray as xr
from selenium.webdriver.common.by import By

from backtest import InputError, open_run, plots, run
from backtest.report.writing import draw_pictures, write_report
from tests.crashes import patched_everywhere
from tests.markets import GIVEN, simulated_index, simulated_quotes, study_of, write_study

HOSTILE = "<img src=x onerror=alert(1)> & {{ 7*7 }}"
KEYS = f"""
[select]
contracts = "all"
[uncertainty]
levels = [0.5]
[output]
title = '{HOSTILE}'
"""

OF_A_RUN = sorted(set(plots.__all__) - {"coverage_against_width", "halves"})


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client):
    folder, index = tmp_path_factory.mktemp("report") / HOSTILE, simulated_index()
    folder.mkdir()
    quotes = simulated_quotes(index, [700, 707], days=[91], moneyness=[0.9, 1, 1.1])
    quotes.loc[quotes["date"] == quotes["date"].max(), ["bid", "ask"]] += 20  # so it is missed
    return run(write_study(folder, index, quotes, KEYS), folder, client)


@pytest.mark.slow
def test_the_page_that_several_workers_draw_is_that_of_one_process(finished, client, tmp_path):
    with (
        patched_everywhere("backtest.study.tasks.reduce.write_report", write_report),
        patched_everywhere("backtest.study.tasks.reduce.draw_pictures", draw_pictures),
    ):
        again = run(finished.folder / "study.toml", tmp_path, client)
    shared = (tmp_path / "report.html").read_text()
    assert shared.count("<img") > 5
    assert shared == write_report(again).read().decode()


def test_the_page_opens_offline_and_keeps_users_text_as_text(finished, browser):
    browser.get(write_report(finished).address.as_uri())
    assert browser.title == browser.find_element(By.TAG_NAME, "h1").text == HOSTILE
    assert (
        f"{finished.coverage['coverage'][0]:.1%} of 12 quotes"
        in browser.find_element(By.ID, "verdict").text
    )
    assert "Bounds against formula-optimal interval 12" in browser.find_element(By.ID, "pairs").text
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert widths == [1100] * (len(OF_A_RUN) + 1)  # and the worst dates' smiles
    worst = finished.worst_dates()
    rows = [row.text for row in browser.find_elements(By.CSS_SELECTOR, "#worst tbody tr")]
    assert [row.split()[:3] for row in rows] == [
        [f"{date:%Y-%m-%d}", "6", f"{share:.1%}"] for date, share in worst["coverage"].items()
    ]
    assert not browser.find_element(By.CSS_SELECTOR, "#worst-smiles img").is_displayed()
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []
    assert tomllib.loads(browser.find_element(By.ID, "study").text) == finished.study
    assert (finished.folder / "report.html").stat().st_size < 5e6


def test_the_recorded_study_repeats_the_run(finished):
    again = run(finished.study, finished.folder)
    xr.testing.assert_identical(again.results, finished.results)


@pytest.mark.parametrize("name", OF_A_RUN)
def test_every_axis_has_a_label(finished, name):
    panels = [
        axes for axes in getattr(plots, name)(finished).axes if axes.get_label() != "<colorbar>"
    ]
    assert panels[0].get_ylabel()
    assert panels[-1].get_xlabel()


def test_plots_show_the_runs_numbers(finished):
    first = finished.results.isel(quote=slice(6))
    lines = plots.smile(finished, first["date"].values[0]).axes[0].lines
    (price,) = (line for line in lines if line.get_label() == "model's price")
    np.testing.assert_allclose(price.get_ydata(), 100 * first["price_iv"][:3])
    shown = plots.coverage_map(finished).axes[0].images[0].get_array()
    shares = 100 * finished.coverage["coverage_by_cell"][0].to_series().dropna()
    np.testing.assert_allclose(shown.compressed(), shares)


def test_paths_are_drawn_only_for_a_date_that_has_them(finished):
    last = str(finished.results["date"].values[-1])[:10]
    assert last in plots.paths(finished, last).get_suptitle()
    with pytest.raises(InputError, match=f"no stored paths on 2031-01-01.*{last}"):
        plots.paths(finished, "2031-01-01")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["bsde", "pde"])
def test_a_further_level_gives_what_a_run_at_that_level_does(
    index, quotes, client, tmp_path, engine
):
    def at(**uncertainty):
        study = study_of(index, quotes[:8], uncertainty=uncertainty, solver={"engine": engine})
        return run(study, tmp_path / min(uncertainty), client)

    both, alone = at(levels=[0.5, 0.95]), at(level=0.5)
    assert both.coverage["level"].values.tolist() == [0.5, 0.95]
    for name in ("lower", "formula_upper"):
        np.testing.assert_array_equal(both.results[f"{name}_at_0.5"], alone.results[name])
    np.testing.assert_allclose(
        both.coverage["score_by_level"].sel(level=0.5)[:2], alone.coverage["score"][:2]
    )


@pytest.mark.slow
def test_mid_only_partial_and_empty_runs_get_a_sensible_report(
    index, quotes, client, tmp_path, command
):
    mids = quotes.assign(mid=quotes["bid"]).drop(columns=["bid", "ask"])
    run(study_of(index, mids, **GIVEN), tmp_path, client)

    def report():
        assert command("report", tmp_path)[:2] == (0, f"{tmp_path / 'report.html'}\n")
        words = re.sub(r'src="[^"]*"', "", (tmp_path / "report.html").read_text("utf-8"))
        assert not re.search(r"\bnan\b", words)
        return words

    assert "pread" not in report()
    assert "8 common quotes" in command("compare", tmp_path, tmp_path)[1]
    (tmp_path / "paths.zarr/spot/c/3/0/0/0").unlink()
    assert "Dates done: 3; failed: 0; left: 1" in report()
    assert "run is UNFINISHED: 3 dates done" in command("compare", tmp_path, tmp_path)[1]
    (tmp_path / "results.zarr/price/c/0").unlink()
    assert "no verdict" in report()
    with pytest.raises(InputError, match="nothing to plot"):
        plots.band(open_run(tmp_path))
