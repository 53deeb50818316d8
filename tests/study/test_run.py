import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from backtest import Call, Heston, Put, Uncertainty, bounds, run
from backtest.results.run import open_lazily
from tests.cases import STATE
from tests.crashes import tasks_run
from tests.markets import GIVEN, TRUE, simulated_quotes, study_of

UNCERTAIN_JUMPS = {
    "model": GIVEN["model"] | {"name": "bates", "intensity": 1, "jump_mean": -0.1, "jump_sd": 0.1},
    "uncertainty": GIVEN["uncertainty"] | {"sd_intensity": 0.1},
}
ALL = {"contracts": "all"}
ERRORS = ("sd_kappa", "sd_beta", "corr", "sd_variance")


@pytest.fixture(params=["bsde", "pde"])
def engine(request):
    return request.param


def test_a_run_gives_each_quote_the_bounds_of_its_own_inputs(
    index, quotes, client, tmp_path, engine
):
    results = run(study_of(index, quotes, solver={"engine": engine}), tmp_path, client).results
    assert results.sizes["quote"] == 8
    for row in results.to_dataframe().itertuples():
        band = bounds(
            Heston(kappa=row.kappa, beta=row.beta, sigma=row.sigma, rho=row.rho),
            Uncertainty(sd_rate=5e-5, **{name: getattr(row, name) for name in ERRORS}),
            (Call if row.kind == "call" else Put)(strike=row.strike),
            **{name: getattr(row, name) for name in STATE},
            engine="pde",
        )
        slack = (1e-2 if engine == "bsde" else 1e-3) * (band.upper - band.lower)
        assert (row.lower, row.upper) == pytest.approx((band.lower, band.upper), abs=slack)
        assert (row.price, row.formula_upper) == pytest.approx((band.price, band.formula_upper))
        assert (row.upper_iv, row.upper_delta) == pytest.approx(
            (band.upper_iv, band.upper_delta), abs=0.01
        )
        assert row.covered == (row.lower <= row.bid and row.ask <= row.upper)


def test_the_folder_opens_with_plain_xarray(index, quotes, client, tmp_path):
    finished = run(study_of(index, quotes, output={"paths": 2}), tmp_path, client)
    results = xr.open_zarr(tmp_path / "results.zarr")
    np.testing.assert_array_equal(results["upper"], finished.results["upper"])
    assert all("description" in results[name].attrs for name in results.variables)
    rows = {"quote": [5, 0, 3]}  # what is derived on access is what is derived on loading
    xr.testing.assert_identical(
        open_lazily(tmp_path).results.isel(rows), finished.results.isel(rows)
    )
    assert ((finished.results["miss"] == 0) == finished.results["covered"]).all()
    statistics = xr.open_zarr(tmp_path / "coverage.zarr", consolidated=False, chunks=None)
    assert statistics["quotes"].values.tolist() == [8, 8, 0, 6]
    xr.testing.assert_identical(statistics, finished.coverage)

    paths = xr.open_zarr(tmp_path / "paths.zarr")
    assert list(paths["date"].values) == list(np.unique(results["date"])[::2])
    assert paths["spot"].chunks[0] == (1, 1)
    first, quote = paths.isel(date=0, tenor=0).load(), finished.results.isel(quote=0)
    np.testing.assert_allclose(first["spot"].isel(step=0), quote["spot"], rtol=1e-6)
    final = first["spot"].isel(step=-1)
    forward = quote["spot"] * np.exp(0.02 * quote["maturity"])
    assert abs(final.mean() - forward) < 4 * final.std() / np.sqrt(final.size)

    manifest = json.loads((tmp_path / "run.json").read_text())
    assert manifest["format_version"] == 3
    assert {"numba", "zarr"} < set(manifest["versions"])


@pytest.mark.slow
def test_changing_every_later_input_changes_no_earlier_result(
    index, quotes, client, tmp_path, engine
):
    cut = index["date"][707]
    rates = pd.DataFrame({"date": index["date"], "rate": 0.02 + index["rv"]})
    dividends = rates.rename(columns={"rate": "dividend"})

    def results(name, factor):
        def changed(table):
            table, numbers = table.copy(), table.select_dtypes(float).columns
            table.loc[table["date"] > cut, numbers] *= factor
            return table

        data = {"rates": changed(rates), "dividends": changed(dividends)}
        study = study_of(changed(index), changed(quotes), data=data, solver={"engine": engine})
        return run(study, tmp_path / name, client).results

    before, after = results("before", 1), results("after", 1.5)
    early = (before["date"] <= cut).values
    xr.testing.assert_identical(before.isel(quote=early), after.isel(quote=early))
    assert (before["upper"][~early] != after["upper"][~early]).all()


def test_only_dates_that_share_their_parameters_get_a_solve_task(index, quotes, client, tmp_path):
    with tasks_run(client) as ended:
        results = run(study_of(index, quotes, solver={"engine": "pde"}), tmp_path, client).results
    dates_by_kappa = results.to_dataframe().groupby("kappa")["date"].nunique()
    assert sorted(dates_by_kappa) == [1, 1, 2]
    assert [kind for kind, _ in ended()].count("solve") == 1
    assert not results["upper"].isnull().any()


@pytest.mark.slow
def test_a_result_does_not_depend_on_the_other_quotes(index, quotes, client, tmp_path, engine):
    sections = GIVEN | {"select": ALL, "solver": {"engine": engine}}
    whole = run(study_of(index, quotes[:16], **sections), tmp_path / "whole", client).results
    alone = run(study_of(index, quotes[8:9], **sections), tmp_path / "alone", client).results
    # The simulation's backward pass starts from the stored paths of all expiries.
    slack = whole[["lower_se", "upper_se"]].isel(quote=8).to_dataarray().min().item()
    for name in ("lower", "upper", "upper_se"):
        expected = pytest.approx(whole[name][8].item(), rel=1e-12, abs=slack * (engine == "bsde"))
        assert alone[name].item() == expected


@pytest.mark.slow
@pytest.mark.parametrize(("reach", "coverage"), [(0.8, 1.0), (6.0, 0.0)])
def test_a_market_is_covered_if_its_parameters_keep_to_the_ellipsoid(
    index, client, tmp_path, reach, coverage
):
    """The parameters circle at 0.8 of the radius, or lie at 6 times it on the dear side."""
    angles = np.linspace(0, 2 * np.pi, 8) if reach < 1 else np.linspace(1.4, 2.6, 8)
    root = np.linalg.cholesky([[0.6**2, 0.5 * 0.6 * 0.02], [0.5 * 0.6 * 0.02, 0.02**2]])
    shifts = 2.7955 * reach * root @ [np.cos(angles), np.sin(angles)]
    models = [
        Heston(kappa=max(4 + kappa, 0.1), beta=TRUE.beta + beta, sigma=0.4, rho=-0.6)
        for kappa, beta in shifts.T
    ]
    quotes = simulated_quotes(index, range(600, 680, 10), models, days=[364])
    found = run(study_of(index, quotes, **GIVEN), tmp_path, client).coverage
    assert found["coverage"][:2].values.tolist() == [coverage, coverage]


@pytest.mark.slow
def test_the_cross_check_prices_a_sample_with_the_other_engine(
    index, quotes, client, tmp_path, engine
):
    solver = {"engine": engine, "cross_check": 3}
    results = run(study_of(index, quotes, solver=solver), tmp_path, client).results
    gap = abs(results["check_upper"] - results["upper"]) / (results["upper"] - results["lower"])
    assert gap.count() == 3
    assert 0 < gap.min() <= gap.max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "sections", [{}, {"scheme": {}}, UNCERTAIN_JUMPS], ids=["converged", "scheme", "jumps"]
)
def test_whole_chains_are_announced_with_their_time_if_each_quote_is_priced_alone(
    index, quotes, client, tmp_path, capsys, sections
):
    run(study_of(index, quotes[:8], select=ALL, **sections), tmp_path, client)
    said = capsys.readouterr().err
    assert ("this will take about 0:00:" in said) == bool(sections)
    assert "MiB of disk" in said
