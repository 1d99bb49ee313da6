"""Configs find classes among the exports."""

import subprocess
import sys

import pytest

import jaxcal as jc
from jaxcal.cli.config.names import DISCREPANCIES, EMULATOR_MODELS, KERNELS, METHODS
from tests.conftest import ROOT


@pytest.mark.parametrize(
    ("family", "name", "kind"),
    [
        (KERNELS, "squared_exponential", jc.SquaredExponential),
        (EMULATOR_MODELS, "Local GP", jc.LocalGP),
        (METHODS, "nuts", jc.NUTS),
        (DISCREPANCIES, "gp", jc.Discrepancy),
        (DISCREPANCIES, "residual_svd", jc.ResidualSVD),
    ],
)
def test_a_name_ignores_case_and_underscores(family, name, kind):
    assert family.choose("here", name) is kind


@pytest.mark.parametrize("family", [KERNELS, EMULATOR_MODELS, METHODS, DISCREPANCIES])
def test_bases_and_other_types_are_neither_offered_nor_accepted(family):
    for name in ("kernel", "emulatormodel", "method", "discrepancy", "discrepancymodel", "target", "problem"):
        assert name not in family.names()
        with pytest.raises(jc.InputError, match=f"does not know '{name}'"):
            family.choose("here", name)


def test_the_discrepancies_keep_their_released_names():
    assert {"gp", "residual_svd"} <= set(DISCREPANCIES.names())


def test_finding_a_name_imports_no_other_export():
    code = (
        "import sys; from jaxcal.cli.config.names import KERNELS;"
        "KERNELS.find('matern52'); assert 'jaxcal.analysis.sbc' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
