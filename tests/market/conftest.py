import pytest

from backtest.market.calendars import calendar_named
from backtest.market.roles import read
from backtest.study.settings.loading import load_form


@pytest.fixture
def reading(tmp_path):
    """Read made-up content, or files that are already there."""

    def reading(role, content, name="file.csv", calendar=None, **keys):
        if isinstance(content, str | bytes):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
            content = tmp_path / name
        return read(content, load_form(role, keys), calendar and calendar_named(calendar))

    return reading
