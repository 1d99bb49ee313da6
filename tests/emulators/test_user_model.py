"""An emulator model that is written outside the package, from public names alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcal as jc
from jaxcal.emulators.choice import unfitted
from tests import cases, oracle


def monomials(points, degree):
    powers = np.array([each for each in np.ndindex((degree + 1,) * points.shape[1]) if sum(each) <= degree])
    table = jnp.stack([points**power for power in range(degree + 1)], axis=2)
    return table[:, np.arange(points.shape[1])[None], powers].prod(axis=2)


class PolynomialSurface(jc.Surface):
    coefficients: jax.Array
    variance: float
    degree: int = eqx.field(static=True)

    def pointwise(self, points):
        mean = monomials(points, self.degree) @ self.coefficients
        return jc.PredictiveMoments(mean, jnp.full_like(mean, self.variance), jnp.zeros_like(mean))


@jc.stored("test.Polynomial", "degree")
class Polynomial(jc.EmulatorModel):
    degree: int = eqx.field(static=True, default=3)

    def estimate(self, design: jc.Design, rng):
        terms = np.asarray(monomials(design.points, self.degree))
        coefficients, squares, *_ = np.linalg.lstsq(terms, design.means, rcond=None)
        return {"coefficients": coefficients, "variance": float(squares[0]) / (design.size - len(coefficients))}

    def surface(self, design: jc.Design, fitted):
        return PolynomialSurface(fitted["coefficients"], float(fitted["variance"]), self.degree)


RUNS = cases.wave_runs(60)
NEW = cases.wave_runs(20, seed=1)
FIELD = cases.wave_field()
THETA = {"a": 0.4, "b": 0.6}


def curves(runs):
    times = np.linspace(0, 1, 8)
    return jc.Runs(runs.x, runs.theta, np.outer(runs.y, times) + np.outer(runs.theta["a"], 1 - times), support=times)


@pytest.fixture(scope="module")
def emulator():
    return jc.emulate(RUNS, Polynomial(), key=0)


def test_it_predicts_and_describes_itself(emulator):
    assert emulator.validate(NEW).relative_rmse < 0.1
    assert list(emulator.hyperparameters) == ["variance"]
    assert emulator.log_likelihood is None
    assert repr(emulator) == "Emulator(Polynomial on 60 runs of s, a, b)"


def test_validation_never_scores_a_run_that_the_fit_saw():
    """With as many folds as sites, it is leave-one-out, which for least squares has a closed form."""
    runs = RUNS[:10]
    check = jc.emulate(runs[[*range(10), 3]], Polynomial(1), key=0).validate()
    terms = oracle.basis("linear", runs.matrix())
    hat = terms @ np.linalg.pinv(terms)
    errors = (runs.y - hat @ runs.y) / (1 - np.diag(hat))
    assert_allclose(check.actual - check.prediction.mean, errors[[*range(10), 3]], rtol=1e-8)
    assert check.method == "10-fold cross-validation"


@pytest.mark.filterwarnings("ignore::jaxcal.CalibrationWarning")
def test_it_is_calibrated_and_reported(emulator, tmp_path):
    problem = jc.Problem(emulator, FIELD, cases.WAVE_PRIORS, noise=jc.Noise(sd=0.05))
    at = emulator.predict(FIELD.x, THETA)
    cov = np.equal.outer(FIELD.x["s"], FIELD.x["s"]) * at.variance[0] + 0.05**2 * np.eye(12)
    assert_allclose(problem.log_likelihood(THETA), oracle.log_density(FIELD.y - at.mean, cov), rtol=1e-8)

    posterior = jc.calibrate(problem, jc.Laplace(), key=0)
    assert_allclose(posterior.summary()["mean"][["a", "b"]], [0.4, 0.6], atol=0.1)
    assert_allclose(posterior.predict({"s": [0.5]}).mean, cases.wave({"s": 0.5}, THETA), atol=0.1)
    assert isinstance(posterior.loo(), jc.LeftOut)
    jc.write_report(posterior, tmp_path / "report.html")
    assert "Polynomial" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(jc.InputError, match='coupling="modular"'):
        jc.Problem(emulator, FIELD, cases.WAVE_PRIORS, coupling="full")


def test_it_serves_inside_a_basis(tmp_path):
    with pytest.raises(jc.InputError, match=r"jc.Basis\("):
        jc.emulate(curves(RUNS), Polynomial(), key=0)
    emulator = jc.emulate(curves(RUNS), jc.Basis(Polynomial(), components=2), key=0)
    assert emulator.validate(curves(NEW)).relative_rmse < 0.1
    assert emulator.validate().relative_rmse < 0.1

    run = curves(NEW[:1])
    problem = jc.Problem(emulator, jc.Field(run.x, run.y, support=run.support), cases.WAVE_PRIORS, noise=jc.Noise(0.05))
    truth = {name: values[0] for name, values in run.theta.items()}
    assert problem.log_likelihood(truth) > problem.log_likelihood(truth | {"a": (truth["a"] + 0.5) % 1}) + 10

    emulator.save(tmp_path / "basis.nc")
    loaded = jc.load(tmp_path / "basis.nc")
    assert_array_equal(loaded.predict(NEW.x, NEW.theta).mean, emulator.predict(NEW.x, NEW.theta).mean)


def test_only_a_declared_model_is_saved(tmp_path):
    class Undeclared(Polynomial):
        pass

    with pytest.raises(jc.InputError, match=r'jc.stored\("Undeclared"'):
        jc.emulate(RUNS, Undeclared(), key=0).save(tmp_path / "emulator.nc")
    assert not list(tmp_path.iterdir())

    emulator = jc.emulate(RUNS, Polynomial(2), key=0)
    emulator.save(tmp_path / "emulator.nc")
    loaded = jc.load(tmp_path / "emulator.nc")
    assert loaded.model == Polynomial(2)
    assert_array_equal(loaded.predict(NEW.x, NEW.theta).mean, emulator.predict(NEW.x, NEW.theta).mean)


def test_a_surface_with_correlated_errors_needs_no_cross_covariance():
    class Correlated(jc.Surface):
        inner: jc.Surface

        def pointwise(self, points):
            return self.inner.pointwise(points)

        def at_theta(self, x, theta, joint):
            return self.inner.at_theta(x, theta, joint)

    surface = jc.emulate(RUNS, jc.GP(jc.Matern52(0.5), 1.0, 0.01), key=0).surface
    arguments = np.array([[0.1], [0.5]]), np.array([[0.2], [0.3], [0.9]]), np.array([0.4, 0.6])
    cross = jax.jit(lambda surface: surface.cross(*arguments))
    assert_allclose(cross(Correlated(surface)), cross(surface), atol=1e-12)


def test_what_a_model_says_of_itself_reaches_the_emulator_before_any_fit():
    class Rough(Polynomial):
        noisy = True
        differentiable = False

    for runs, model in ((RUNS, Rough()), (curves(RUNS), jc.Basis(Rough()))):
        emulator = unfitted(runs, model, "float64")
        assert emulator.noisy
        assert not emulator.differentiable


def test_every_built_in_model_is_one():
    for kind in (jc.GP, jc.LocalGP, jc.HetGP, jc.StochasticKriging, jc.TreedGP, jc.Basis):
        assert isinstance(kind(), jc.EmulatorModel)
    with pytest.raises(jc.InputError, match="must be a scalar model such as jc.GP..; got Basis"):
        jc.Basis(jc.Basis())


def model_of(fit=None, pointwise=None, surface=None, option=0):
    class Mistaken(jc.Surface):
        def pointwise(self, points):
            return pointwise(points)

    class Model(jc.EmulatorModel):
        option: object

        def estimate(self, design, rng):
            return {} if fit is None else fit

        def surface(self, design, fitted):
            return Mistaken() if surface is None else surface

    return Model(option)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"option": "cubic"}, '"option" of Model holds a str'),
        ({"fit": np.ones(3)}, "a dict of numbers and arrays"),
        ({"fit": {"solver": object()}}, '"solver" is a object'),
        ({"fit": {"ragged": [[1], [1, 2]]}}, '"ragged" is a list'),
        ({"fit": {"key": 1.0}}, "Use another name"),
        ({"surface": np.sin}, "must be a jc.Surface"),
        ({"surface": PolynomialSurface(np.sin, 1.0, 1)}, "static=True"),
        ({"pointwise": np.asarray}, "jax.numpy"),
        ({"pointwise": lambda points: points[:, 0]}, "must be a jc.PredictiveMoments"),
        ({"pointwise": lambda points: jc.PredictiveMoments(points[:, 0], points[:, 0], 0.0)}, "one noise for each"),
    ],
)
def test_a_mistake_is_explained(mistake, words):
    with pytest.raises(jc.InputError, match=words):
        jc.emulate(RUNS, model_of(**mistake), key=0)
