import pytest

from backtest.market.roles import read
from backtest.study.settings.loading import load_form


@pytest.fixture
def reading(tmp_path):
    """Read made-up content, or files that are already there."""

    def reading(role, content, name="file.csv", **keys):
        if isinstance(content, str | bytes):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
            content = tmp_path / name
        return read(content, load_form(role, keys))

    return reading
