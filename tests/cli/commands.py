"""Running the command in this process, on a copy of the demo."""

from typer.testing import CliRunner

from jaxcal.cli.main import app
from tests.conftest import ROOT

DEMO = ROOT / "examples/ball_drop"


def command(*words, status=0):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def edit(folder, old, new):
    text = (folder / "config.toml").read_text()
    assert old in text
    (folder / "config.toml").write_text(text.replace(old, new))
