import pytest

from backtest import run
from tests.crashes import failing_on
from tests.page.runs import FAILED, MARKUP, chains, study


@pytest.fixture(scope="session")
def finished(client, tmp_path_factory):
    """A calibrated study in several blocks, with a failed date and markup in its name."""
    with pytest.MonkeyPatch.context() as patch, failing_on(FAILED, ValueError(MARKUP)):
        patch.setattr("backtest.blocks.BLOCK_QUOTES", 200)
        return run(study(chains()), tmp_path_factory.mktemp("page") / MARKUP, client)
