"""What a fresh process imports, and what it says while kernels compile."""

import json
import os
import subprocess
import sys

import pytest

from tests.markets import write_study
from tests.processes import ROOT

HEAVY = {
    *("bokeh", "dask", "distributed", "matplotlib", "pandas", "pyarrow", "xarray", "zarr"),
    *("scipy.interpolate", "scipy.optimize", "scipy.spatial", "scipy.stats"),
}
PRICE = [
    *("price", "--spot=100", "--strike=100", "--maturity=1", "--variance=0.04", "--kappa=5"),
    *("--theta=0.04", "--sigma=0.5", "--rho=-0.7", "--sd-kappa=0.5", "--sd-beta=0.01", "--json"),
]
NOTICE = "Compiling the numerical kernels"


def python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
    )


def imported_by(code):
    listing = "import atexit, sys; atexit.register(lambda: print(*sys.modules))"
    return set(python("-c", f"{listing}\n{code}").stdout.splitlines()[-1].split())


def imported_by_command(*arguments):
    return imported_by(f"sys.argv[1:] = {arguments}; from backtest.cli.main import main; main()")


def test_help_imports_no_numerical_library():
    assert not imported_by_command("--help") & {*HEAVY, "numpy", "numba", "scipy"}


@pytest.mark.parametrize("engine", ["bsde", "pde"])
def test_pricing_one_option_imports_no_heavy_library(engine):
    imported = imported_by_command(*PRICE, f"--engine={engine}")
    assert "backtest.pricing.bounds" in imported
    assert imported & HEAVY == set()


def test_a_runs_tasks_import_nothing_that_they_do_not_need():
    unwanted = {"bokeh", "matplotlib", "scipy.optimize", "scipy.stats"}
    assert not imported_by("import backtest.study.graph") & unwanted


def test_a_run_leaves_matplotlib_until_its_report():
    assert "matplotlib" not in imported_by("import backtest.study.run, backtest.cli.summary")


def test_compiling_is_announced_once_and_loading_from_the_cache_is_not(tmp_path):
    code = "from backtest.models.moment_kernels import loadings; loadings(1, 1); loadings(1.0, 1.0)"
    cold, warm = (python("-c", code, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert (cold.stdout, cold.stderr.count("\n")) == ("", 1)
    assert cold.stderr.startswith(NOTICE)
    assert warm.stderr == ""


@pytest.mark.parametrize("engine", ["bsde", "pde"])
def test_a_second_price_compiles_nothing(engine):
    first, second = (python("-m", "backtest", *PRICE, f"--engine={engine}") for _ in range(2))
    assert json.loads(first.stdout) == json.loads(second.stdout)
    assert second.stderr == ""


@pytest.mark.slow
def test_a_run_announces_once_that_its_workers_compile(tmp_path, index, quotes):
    def said(out):
        arguments = ["run", write_study(tmp_path, index, quotes), "--out", out, "--workers=2"]
        return python("-m", "backtest", *arguments, NUMBA_CACHE_DIR=str(tmp_path / "numba")).stderr

    cold = said(tmp_path / "cold")
    assert cold.count(NOTICE) == 1
    assert cold.index(NOTICE) < cold.index("Price:")
    assert NOTICE not in said(tmp_path / "warm")
