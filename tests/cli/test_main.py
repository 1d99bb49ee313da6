"""The command itself."""

import re
import subprocess
import sys

import pytest


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_loads_no_jax(flag):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxcal", flag], capture_output=True, text=True, check=True
    )
    assert "jaxcal" in result.stdout
    assert not re.search(r"\| +(jax|numpy)$", result.stderr, re.MULTILINE)
