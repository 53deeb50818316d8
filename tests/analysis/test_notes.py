import pytest

from backtest.analysis.notes import run_notes
from backtest.results.run import overview_of
from tests.made_up_results import ATTRS, chains, run_of, with_bands


@pytest.mark.parametrize(
    ("ask", "ending"), [(10.5, "That is normal"), (9.8, "2 asks are below it too")]
)
def test_only_asks_below_intrinsic_value_put_the_data_in_doubt(ask, ending):
    calls = chains(2, days=[20], strikes=[90.0], kinds=["call"]).assign(bid=9.5, ask=ask)
    run = run_of(with_bands(calls, bounds=1, informed=1))
    note = run_notes(overview_of(run).dates, ATTRS)[-1]
    assert ending in note
    assert ("Check the dividends" in note) == (ask < 10)
