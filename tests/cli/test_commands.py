import html
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxcal as jc
from jaxcal.cli.main import app
from tests import cases
from tests.conftest import ROOT

DEMO = ROOT / "examples/ball_drop"
ODD = "=<script>alert(1)</script> $\\bad$"


def command(*words, status=0):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(DEMO, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def edit(folder, old, new):
    text = (folder / "config.toml").read_text()
    assert old in text
    (folder / "config.toml").write_text(text.replace(old, new))


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    out = tmp_path_factory.mktemp("demo")
    assert "warning" not in command("run", DEMO / "config.toml", "--out", out)
    return out


def test_the_demo_recovers_its_truth_and_is_not_overwritten(demo):
    table = pd.read_csv(demo / "summary.csv", index_col="parameter")
    assert np.all(np.abs(table["mean"] - [9.81, 0.08, 0.03]) < 3 * table["sd"])
    assert sorted(path.name for path in demo.iterdir()) == ["posterior.nc", "report.html", "summary.csv"]
    page = (demo / "report.html").read_text()
    assert "No check found a problem" in page
    assert page.count("data:image/png") == 5
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert "--overwrite" in command("run", DEMO / "config.toml", "--out", demo, status=2)


def test_predict_from_a_function(demo, folder):
    (folder / "new.csv").write_text("Height\n5\n10\n")
    assert "--config" in command("predict", demo / "posterior.nc", "new.csv", status=2)
    command("predict", demo / "posterior.nc", "new.csv", "--config", "config.toml")
    table = pd.read_csv("predictions.csv")
    truth = np.arccosh(np.exp(0.08 * table["height"])) / np.sqrt(9.81 * 0.08)
    assert np.all(np.abs(table["mean"] - truth) < 3 * table["sd"])


def test_from_two_tables_to_a_report_with_awkward_names(folder):
    runs, field = cases.wave_runs(), cases.wave_field()
    pd.DataFrame({"s": field.x["s"], "y": field.y}).to_excel("field.xlsx")
    pd.DataFrame({"run": range(30), "s": runs.x["s"], ODD: runs.theta["a"], "b": runs.theta["b"], "y": runs.y}).to_csv(
        "runs.csv"
    )
    command("init", "field.xlsx", "runs.csv", "--overwrite")
    edit(folder, '# [method]  # left out, one is picked\n# name = "nuts"', '[method]\nname = "optimize"')
    assert "30 runs" in command("check", "config.toml")
    command("run", "config.toml", "--out", "out")
    assert list(pd.read_csv("out/summary.csv")["parameter"][:2]) == [f"'{ODD}", "b"]
    page = (folder / "out/report.html").read_text()
    assert "<script" not in page
    assert html.escape(ODD) in page
    assert "could not be drawn" not in page
    command("predict", "out/estimate.nc")
    assert_allclose(pd.read_csv("predictions.csv")["mean"], field.y, atol=0.1)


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


@pytest.mark.parametrize(
    ("method", "column", "expected"),
    [
        ('"least_squares"', "estimate", 9.81),
        ('"history_match"\n[noise]\nsd = 0.03', "mean", 9.81),
        ('"grid"\nvalues = { g = { low = 7, high = 8, size = 3 }, drag = 0.08, noise_sd = 0.03 }', "g", 7),
    ],
)
def test_configs_reach_other_methods(folder, method, column, expected):
    edit(folder, '"nuts"', method)
    command("run", "config.toml", "--out", "out")
    assert pd.read_csv("out/summary.csv")[column][0] == pytest.approx(expected, abs=0.5)


def test_design_and_simulate(folder):
    (folder / "solver.py").write_text("import sys; g, h = map(float, sys.argv[1:]); print((2 * h / g) ** 0.5)")
    edit(
        folder,
        '{ function = "model.py:fall_time" }',
        f"{{ command = ['{sys.executable}', 'solver.py', '{{g}}', '{{height}}'] }}",
    )
    edit(folder, "[method]", "[design]\nsize = 6\nx = { height = [1, 30] }\n[method]")
    command("design", "config.toml")
    command("simulate", "config.toml", "--design", "design.csv")
    runs = pd.read_csv("runs.csv")
    assert_allclose(runs[["height", "g", "drag"]], pd.read_csv("design.csv"))
    assert_allclose(runs["time"], np.sqrt(2 * runs["height"] / runs["g"]))


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem)
def test_the_shipped_configs_are_sound(data, path):
    output = command("check", path)
    assert "ready to run" in output
    assert "warning" not in output


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_loads_no_jax(flag):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxcal", flag], capture_output=True, text=True, check=True
    )
    assert "jaxcal" in result.stdout
    assert not re.search(r"\| +(jax|numpy)$", result.stderr, re.MULTILINE)


def test_bench(folder):
    assert "grid" in command("bench", "--only", "grid", "--scale", "0.1")
    assert '"processor"' in (folder / "jaxcal-bench.json").read_text()


def test_the_remaining_plots():
    surface = jc.grid(cases.line_problem(), {"a": np.linspace(0, 1, 9), "b": np.linspace(1, 3, 7)})
    mesh = jc.plots.surface(surface).axes[0].collections[0]
    assert_allclose(mesh.get_array(), np.maximum(surface - surface.max(), -20).T)
    field = jc.Field({"s": [1.0, 2]}, [[1, 2.1], [2, 3.9, 6]], [[1, 2], [1, 2, 3]])
    fit = jc.least_squares(lambda x, theta, support: theta["a"] * x["s"][:, None] * support, field, {"a": 2.0})
    assert [axis.get_title() for axis in jc.plots.fit(fit).axes] == ["s = 1", "s = 2"]
    assert "<table" in fit._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 500])
def test_the_report_in_a_browser(demo, tmp_path, width):
    browser = shutil.which("chromium") or shutil.which("google-chrome") or pytest.skip("Chromium is not installed")
    probe = (
        "<script>onload = () => document.title = [document.documentElement.scrollWidth <= innerWidth, "
        "[...document.images].filter(i => i.naturalWidth).length, document.querySelector('td').innerText]</script>"
    )
    page = re.sub(r"<meta http-equiv[^>]*>", probe, (demo / "report.html").read_text())
    (tmp_path / "page.html").write_text(page)
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += [f"--user-data-dir={tmp_path}/profile", f"--window-size={width},900", "--dump-dom"]
    assert "<title>true,5,g</title>" in subprocess.check_output(
        [browser, *flags, (tmp_path / "page.html").as_uri()], text=True, timeout=120
    )
