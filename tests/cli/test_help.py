import re

import pytest
from typer.main import get_command

from backtest.cli.main import app
from backtest.market.roles import FORMS

COMMANDS = list(get_command(app).commands)


def test_no_description_of_a_command_is_truncated(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    assert "..." not in command("--help")[1].partition("Commands:")[2]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_metavars_and_no_python_types(command, name):
    status, text, _ = command(name, "--help")
    assert status == 0
    assert not re.findall(r"[{}]|\bNone\b|<(?:list|int|float|str|path)\b", text)


def test_inspect_names_every_key_of_a_file(command):
    words = set(re.findall(r"\w+", command("inspect", "--help")[1].partition("--set")[2]))
    assert {key for form in FORMS.values() for key in form.model_fields} <= words
