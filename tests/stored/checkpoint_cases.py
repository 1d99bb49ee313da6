"""The calls that left each half-finished checkpoint of format 1.

Little remains of each run, so that rounding on another processor has no time to grow. An emulator is loaded and never
refitted, as a checkpoint knows its fitted values bit for bit.
"""

import dataclasses
from collections.abc import Callable

import numpyro.distributions as dist

import jaxcal as jc
from tests.stored import models
from tests.stored.models import FOLDER, NORMAL, UNIFORM


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    problem: Callable
    method: object
    stop: int  # the step, stage or generation after which it was interrupted
    slow: bool = False

    @property
    def path(self):
        return FOLDER / f"{self.name}.checkpoint.npz"

    @property
    def draws_path(self):
        return FOLDER / f"{self.name}.draws.npz"

    def run(self, checkpoint):
        return jc.calibrate(self.problem(), self.method, key=0, checkpoint=checkpoint)


def outcome(posterior):
    """What a resumed run must give."""
    arrays = {f"draws.{name}": values for name, values in posterior.draws.items()}
    arrays |= {f"stats.{name}": values for name, values in posterior.stats.items()}
    return arrays | {f"figures.{name}": value for name, value in posterior.figures.items()}


def known_noise():
    return jc.Problem(models.line, models.scalar_field(models.line), NORMAL, noise=jc.Noise(sd=0.1))


def one_parameter():
    priors = NORMAL | {"a": 0.4}
    return jc.Problem(models.line, models.scalar_field(models.line), priors, noise=jc.Noise(sd=0.1))


def conjugate_noise():
    noise = jc.Noise(variance=dist.InverseGamma(3.0, 0.02))
    return jc.Problem(models.line, models.scalar_field(models.line), NORMAL, noise=noise)


def black_box():
    return jc.Problem(jc.BlackBox(models.line), models.scalar_field(models.line), NORMAL)


def emulated_with_defaults():
    emulator = jc.load(FOLDER / "default_emulator.nc")
    return jc.Problem(emulator, models.scalar_field(models.wave), UNIFORM, discrepancy=jc.Discrepancy())


def cut_coupling():
    emulator = jc.load(FOLDER / "one_unknown_emulator.nc")
    return jc.Problem(emulator, models.scalar_field(models.wave), UNIFORM, noise=jc.Noise(sd=0.1), coupling="cut")


CASES = [
    # A warm-up of 60 has windows that end at steps 10, 25, 50 and 60.
    Case("nuts_warmup", known_noise, jc.NUTS(2, 60, 6), stop=47),
    Case("nuts_draws", known_noise, jc.NUTS(2, 60, 20), stop=70),
    Case("chees", known_noise, jc.ChEES(4, 60, 6), stop=55),
    Case("metropolis", known_noise, jc.Metropolis(4, 60, 10), stop=45),
    Case("gibbs_conjugate", conjugate_noise, jc.Gibbs(2, 60, 20), stop=68),
    Case("gibbs_black_box", black_box, jc.Gibbs(2, 60, 10), stop=55, slow=True),
    Case("smc", known_noise, jc.SMC(50, 2), stop=7),
    Case("abc_smc", known_noise, jc.ABC(50, 0.1, summary=models.mean_and_rise), stop=4),
    Case("default_method", one_parameter, None, stop=1490, slow=True),
    Case("emulator_defaults", emulated_with_defaults, jc.Metropolis(2, 60, 20), stop=68),
    # Each group of chains has its own imputations, and the cores set the groups, so this has one chain.
    # It stops after 15 of its draws, part of the way through the second imputation.
    Case("cut", cut_coupling, jc.Metropolis(1, 60, 25), stop=95, slow=True),
]
