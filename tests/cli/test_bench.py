"""`jaxcal bench`."""

from tests.cli.commands import command


def test_bench(folder):
    assert "grid" in command("bench", "--only", "grid", "--scale", "0.1")
    assert '"processor"' in (folder / "jaxcal-bench.json").read_text()
