"""Reading configs, good and bad."""

import pytest

from tests.cli.commands import command, edit
from tests.conftest import ROOT


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed", "sead", 'Did you mean "seed"'),
        ('name = "nuts"', 'name = "nuts"\nchian = 2', 'Did you mean "chains"'),
        ('"nuts"', '"nut"', 'Did you mean "nuts"'),
        ("low = 6", "low = 60", "improper bound"),
        ("low = 6, ", "", 'needs the key "low"'),
        ("high = 14", "hihg = 14", 'Did you mean "high"'),
        ('"time"', '"times"', 'no column "times"'),
        ("drops.csv", "none.csv", "no file"),
        ("fall_time", "fall", 'no function "fall"'),
        ('"nuts"', "\u201cnuts\u201d", "curly quotes"),
        ("seed = 0", "format = 2", "Upgrade"),
        ("drag =", "dreg =", "'drag', which is neither"),
    ],
)
def test_bad_configs_give_one_message(folder, old, new, message):
    edit(folder, old, new)
    for words in (["check"], ["run", "--out", "out"]):
        output = command(*words, "config.toml", status=2)
        assert message in output
        assert output.count("error:") == 1
    assert not (folder / "out").exists()


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem)
def test_the_shipped_configs_are_sound(data, path):
    output = command("check", path)
    assert "ready to run" in output
    assert "warning" not in output
