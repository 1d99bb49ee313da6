"""How each stored result of format 1 was made, and the questions whose answers are stored beside it."""

import dataclasses
from collections.abc import Callable

import numpy as np
import numpyro.distributions as dist

import jaxcal as jc
from tests.stored import models
from tests.stored.models import FOLDER, NORMAL, UNIFORM

NEW_X = {"s": [0.2, 0.55, 0.8]}
NEW_THETA = {"a": 0.3, "b": 0.7}
QUANTITIES = ("reality", "simulator", "discrepancy", "observation")


@dataclasses.dataclass(frozen=True)
class Case:
    make: Callable
    functions: dict = dataclasses.field(default_factory=dict)  # what `jc.load` takes again
    new_x: dict = dataclasses.field(default_factory=NEW_X.copy)
    new_support: tuple | None = None
    quantities: tuple = QUANTITIES
    extras: tuple = ()  # of "loo", "sample" and "trend"
    rtol: float = 1e-6
    atol: float = 1e-9  # the data are of order 1, and some variances are zero but for rounding
    slow: bool = False

    @property
    def name(self):
        return self.make.__name__

    @property
    def path(self):
        return FOLDER / f"{self.name}.nc"

    @property
    def answers_path(self):
        return FOLDER / f"{self.name}.answers.npz"


CASES = []
NO_DISCREPANCY = ("reality", "simulator", "observation")
LINE = {"simulator": models.line}
CURVE = {"simulator": models.curve}


def case(**settings):
    def register(make):
        CASES.append(Case(make, **settings))
        return make

    return register


def few_draws(simulator, field, priors=UNIFORM, **options):
    problem = jc.Problem(simulator, field, priors, **options)
    return jc.calibrate(problem, jc.Metropolis(chains=2, warmup=60, draws=4), key=0)


def wave_emulator(model):
    return jc.emulate(models.wave_runs(), model, key=0)


# Posteriors


@case(functions=LINE, extras=("loo", "sample", "trend"))
def varying_with_trend():
    kernel = jc.Matern32(dist.Gamma(4.0, 8.0))
    discrepancy = jc.Discrepancy(kernel, mean="linear", varying=True)
    field = models.scalar_field(models.line)
    return few_draws(models.line, field, discrepancy=discrepancy, noise=jc.Noise(varying=True))


@case(functions={"simulator": models.sheet}, new_x={"s": [0.2, 0.7], "u": [2.0, 1.5]}, extras=("loo",))
def orthogonal_box():
    kernel = jc.SquaredExponential([0.4, dist.LogNormal(0.0, 0.3)])
    discrepancy = jc.Discrepancy(kernel, orthogonal=True)
    return few_draws(models.sheet, models.sheet_field(), discrepancy=discrepancy)


@case(functions={"mean": models.quadratic_trend}, extras=("trend",))
def orthogonal_field():
    kernel = jc.Matern12({"s": 2.0, "a": dist.LogNormal(1.0, 0.5)})
    emulator = wave_emulator(jc.GP(kernel, mean=models.quadratic_trend))
    discrepancy = jc.Discrepancy(jc.PowerExponential(), orthogonal="field")
    return few_draws(emulator, models.scalar_field(models.wave), discrepancy=discrepancy)


# Its `sample` is left out: that follows eigenvectors which, for this covariance, change with the processor's rounding.
@case(new_support=(0.1, 0.5, 0.95), extras=("loo",))
def curves_default():
    emulator = jc.emulate(models.curve_runs(), jc.Basis(jc.GP(jc.ProductMatern32()), components=2), key=0)
    return few_draws(emulator, models.curve_field(), discrepancy=jc.Discrepancy())


@case(functions=CURVE, new_support=(0.1, 0.5, 0.95))
def curves_ragged_number():
    return few_draws(models.curve, models.ragged_field(), discrepancy=jc.Discrepancy(basis=3))


@case(functions=CURVE)
def curves_matrix():
    matrix = np.column_stack([np.ones(5), models.TIMES])
    discrepancy = jc.Discrepancy(jc.Matern52(0.5), basis=matrix)
    return few_draws(models.curve, models.curve_field(), discrepancy=discrepancy)


@case(functions=CURVE | {"basis": models.bumps}, new_support=(0.1, 0.5, 0.95))
def curves_function():
    discrepancy = jc.Discrepancy(variance=dist.InverseGamma(3.0, 0.02), basis=models.bumps)
    return few_draws(models.curve, models.curve_field(), discrepancy=discrepancy)


@case(functions={"simulator": models.gauges}, extras=("loo", "sample"))
def named_outputs():
    return few_draws(models.gauges, models.gauge_field(), discrepancy=jc.Discrepancy())


@case(quantities=NO_DISCREPANCY, extras=("loo",))
def inflated():
    emulator = jc.emulate(models.noisy_runs(), jc.HetGP(), key=0)
    return few_draws(emulator, models.scalar_field(models.wave), inflate=dist.LogNormal(0.0, 0.5))


@case(quantities=NO_DISCREPANCY, extras=("sample",))
def reality_draw():
    emulator = jc.emulate(models.noisy_runs(), jc.HetGP(), key=0)
    return few_draws(emulator, models.scalar_field(models.wave), reality="draw")


@case(quantities=NO_DISCREPANCY)
def cut_coupling():
    kernel = jc.SquaredExponential(jc.CorrelationBeta())
    emulator = wave_emulator(jc.GP(kernel, nugget_sd=0.01))
    return few_draws(emulator, models.scalar_field(models.wave), coupling="cut")


@case(functions=LINE | {"noise": models.heavy_tails}, quantities=NO_DISCREPANCY, extras=("loo", "sample"))
def noise_function():
    priors = UNIFORM | {"scale": dist.HalfNormal(0.2)}
    return few_draws(models.line, models.scalar_field(models.line), priors, noise=models.heavy_tails)


@case(slow=True)
def full_coupling_defaults():
    emulator = wave_emulator(jc.GP())
    return few_draws(emulator, models.scalar_field(models.wave), discrepancy=jc.Discrepancy(), coupling="full")


@case(functions=LINE | {"mean": models.quadratic_trend}, slow=True)
def noise_none():
    discrepancy = jc.Discrepancy(jc.Matern12(), mean=models.quadratic_trend)
    field = models.scalar_field(models.line, replicates=1)
    return few_draws(models.line, field, discrepancy=discrepancy, noise="none")


@case(functions=LINE, quantities=NO_DISCREPANCY, extras=("loo", "sample"), slow=True)
def noise_covariance():
    rows = np.arange(12)
    cov = 0.01 * 0.5 ** np.abs(rows[:, None] - rows[None, :])
    return few_draws(models.line, models.scalar_field(models.line), noise=jc.Noise(cov=cov))


@case(functions={"simulator": jc.BlackBox(models.line)}, slow=True)
def black_box():
    return few_draws(jc.BlackBox(models.line), models.scalar_field(models.line), discrepancy=jc.Discrepancy())


@case(functions=LINE, rtol=1e-3, atol=1e-5, slow=True)
def single_precision():
    field = models.scalar_field(models.line)
    return few_draws(models.line, field, discrepancy=jc.Discrepancy(), dtype="float32")


# Estimates


@case(functions=CURVE)
def residual_svd():
    problem = jc.Problem(models.curve, models.curve_field(), UNIFORM, discrepancy=jc.ResidualSVD(0.9))
    return jc.optimize(problem, key=0, starts=1)


@case(functions={"simulator": models.wave}, slow=True)
def gaussian_estimate():
    discrepancy = jc.Discrepancy(jc.Matern52(0.5), sd=0.1)
    field = models.scalar_field(models.wave)
    problem = jc.Problem(models.wave, field, NORMAL, discrepancy=discrepancy, noise=jc.Noise(sd=0.05))
    return jc.gaussian_calibration(problem)


@case(functions=LINE, slow=True)
def least_squares_discrepancy():
    field = models.scalar_field(models.line)
    start = {"a": 0.5, "b": 0.5}
    return jc.least_squares(models.line, field, start, discrepancy=jc.Discrepancy(), bootstrap=5, key=0)


# Emulators


@case()
def power_exponential_emulator():
    return wave_emulator(jc.GP(jc.PowerExponential([1.0, 2.0, 3.0], power=dist.Uniform(1.2, 1.9))))


@case(slow=True)
def matern32_emulator():
    lengthscale = {"s": jc.CorrelationBeta(2.0, 0.5, 1.5), "b": 2.0}
    return wave_emulator(jc.GP(jc.Matern32(lengthscale), mean="linear"))


@case(slow=True)
def squared_exponential_emulator():
    lengthscale = dist.LogNormal(np.array([-0.5, 0.5, 0.5]), 0.3)
    return wave_emulator(jc.GP(jc.SquaredExponential(lengthscale), nugget_sd=0.01, mean=1.5))


@case()
def default_emulator():
    """The checkpoints load this one too."""
    return wave_emulator(jc.GP())


@case(slow=True)
def one_unknown_emulator():
    """For the checkpoint under "cut" coupling, which samples its hyperparameters again as it resumes."""
    return wave_emulator(jc.GP(jc.Matern52(1.5), nugget_sd=0.01))


# The questions. Each prediction is compiled apart, so the quick suite asks only the first.


def first_answers(case, result):
    """What pins the priors, the likelihood and the bases."""
    if isinstance(result, jc.Emulator):
        return emulator_answers(result)
    if isinstance(result, jc.Posterior):
        answers = named("draws", result.draws)
        points = [{name: draws[i, i] for name, draws in result.draws.items()} for i in (0, -1)]
    else:
        answers = estimate_answers(result)
        points = [result.params | result.hyperparameters]
    answers |= density_answers(case, result.problem, points)
    return answers | prediction_answers(case, result, "observation", "new")


def all_answers(case, result):
    answers = first_answers(case, result)
    if isinstance(result, jc.Emulator):
        left_out = result.validate()
        return answers | {"left_out.mean": left_out.prediction.mean, "left_out.residuals": left_out.residuals}
    for quantity in case.quantities:
        answers |= prediction_answers(case, result, quantity, "field")
        answers |= prediction_answers(case, result, quantity, "new")
    if "loo" in case.extras:
        loo = result.loo()
        answers |= {"loo.log_density": loo.log_density, "loo.error": loo.error, "loo.sd": loo.sd}
    if "sample" in case.extras:
        answers["sample"] = result.sample(case.new_x, key=0, draws=3)
    if "trend" in case.extras:
        answers |= named("trend", result.trend(key=0, draws=3))
    return answers


def named(prefix, values):
    answers = {f"{prefix}.{name}": value for name, value in values.items()}
    return answers | {prefix: list(values)}


def emulator_answers(emulator):
    prediction = emulator.predict(NEW_X, NEW_THETA)
    answers = {f"hyperparameters.{name}": value for name, value in emulator.hyperparameters.items()}
    answers["log_likelihood"] = emulator.log_likelihood
    answers["mean"] = prediction.mean
    answers["variance"] = prediction.variance
    answers["noise_variance"] = prediction.noise_variance
    return answers


def estimate_answers(estimate):
    answers = named("params", estimate.params)
    answers["labels"] = estimate.labels
    answers["converged"] = estimate.converged
    answers["own_log_likelihood"] = estimate.log_likelihood
    for member in ("cov", "rss", "gain"):
        if getattr(estimate, member) is not None:
            answers[member] = getattr(estimate, member)
    for member in ("sd", "bootstrap", "hyperparameters"):
        if getattr(estimate, member):
            answers |= named(member, getattr(estimate, member))
    if estimate.gain is not None:
        answers |= named("bias", estimate.bias(models.TRUTH))
    return answers


def density_answers(case, problem, points):
    fixed = problem.priors.keys() - problem.free.keys()
    points = [{name: value for name, value in point.items() if name not in fixed} for point in points]
    answers = {"free": list(problem.free)}
    answers["log_prior"] = [problem.log_prior(point) for point in points]
    if isinstance(case.functions.get("simulator"), jc.BlackBox):  # JAX cannot trace its likelihood
        answers["log_likelihood"] = [jc.grid(problem, point).item() for point in points]
    else:
        answers["log_likelihood"] = [problem.log_likelihood(point) for point in points]
    return answers


def prediction_answers(case, result, quantity, place):
    if place == "field":
        prediction = result.predict(of=quantity)
    else:
        prediction = result.predict(case.new_x, of=quantity, support=case.new_support)
    return {
        f"{quantity}.{place}.mean": prediction.mean,
        f"{quantity}.{place}.variance": prediction.variance,
        f"{quantity}.{place}.noise_variance": prediction.noise_variance,
    }
