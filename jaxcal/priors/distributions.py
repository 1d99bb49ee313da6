"""NumPyro distributions as priors: checks, densities, and maps from the real line onto their supports."""

from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from jaxcal.runtime.arrays import Array, traced
from jaxcal.runtime.errors import InputError
from jaxcal.storage.schema import stored

Prior: TypeAlias = dist.Distribution
Setting: TypeAlias = Array | Prior  # a value that is fixed, or the prior of one that is free
SettingLike: TypeAlias = ArrayLike | Prior  # the same, as the user may give it


@stored("CorrelationBeta", "a", "b", "span")
class CorrelationBeta(dist.Distribution):
    """The lengthscale prior of Higdon et al. (2008) and SEPIA: rho = exp(-span^2 / (8 lengthscale^2)) ~ Beta(a, b).

    rho is the squared-exponential correlation across half of `span`, which if left out is the range of the input.
    """

    arg_constraints: ClassVar = {"a": constraints.positive, "b": constraints.positive}
    support = constraints.positive
    pytree_data_fields = ("a", "b", "span")

    def __init__(self, a: float = 1.0, b: float = 0.3, span: Any = None, *, validate_args: Any = None) -> None:
        self.a, self.b, self.span = a, b, span
        super().__init__(batch_shape=(), validate_args=validate_args)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        keys = jax.random.split(key)
        logit = jax.random.loggamma(keys[0], self.a, sample_shape) - jax.random.loggamma(keys[1], self.b, sample_shape)
        return self.from_logit(logit)[0]

    def from_logit(self, logit: Any) -> tuple[jax.Array, jax.Array]:
        """The lengthscale and the density of logit(rho), without forming rho, which rounds to 1."""
        minus_log = jax.nn.softplus(-logit)
        density = -self.a * minus_log - self.b * (minus_log + logit) - jax.scipy.special.betaln(self.a, self.b)
        return self.span / jnp.sqrt(8 * minus_log), density

    def to_logit(self, value: Any) -> jax.Array:
        log_rho = -((self.span / value) ** 2) / 8
        return log_rho - jnp.log(-jnp.expm1(log_rho))

    def log_prob(self, value: Any) -> jax.Array:
        log_rho = -((self.span / value) ** 2) / 8
        beta = self.a * log_rho + (self.b - 1) * jnp.log(-jnp.expm1(log_rho)) - jax.scipy.special.betaln(self.a, self.b)
        return beta + jnp.log(-2 * log_rho / value)


def is_prior(value: Any) -> bool:
    return isinstance(value, dist.Distribution)


def shape_of(setting: Any) -> tuple[int, ...]:
    """Of a prior's draws, or of a fixed value."""
    return setting.shape() if is_prior(setting) else np.shape(setting)


def example_values(priors: dict[str, Any]) -> dict[str, np.ndarray]:
    """Of the right shapes, to trace the user's functions with."""
    return {name: np.ones(shape_of(setting)) for name, setting in priors.items()}


def _is_plain_transform(prior: Prior) -> bool:
    """Such a prior often declares a wider support than it has, so it is handled through its base."""
    return type(prior) is dist.TransformedDistribution


def bounds(prior: Prior) -> tuple[Any, Any]:
    """The declared ends of the support, infinite where it has none."""
    support = prior.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def checked(what: str, prior: Prior, *, positive: bool = False) -> Prior:
    """A proper, continuous prior with float parameters."""
    if not is_prior(prior):
        raise InputError(
            f"The prior of {what} must be a NumPyro distribution, such as dist.Uniform(0, 1); got {prior!r}."
        )
    base = prior
    while hasattr(base, "base_dist"):
        base = base.base_dist
    if isinstance(base, dist.ImproperUniform):
        raise InputError(f"The prior of {what} is improper. Give it finite bounds, or use a wide Normal.")
    if isinstance(base, dist.Delta) or prior.support.is_discrete:
        raise InputError(f"The prior of {what} must be continuous. To fix it, give a number; to count, round inside.")
    if traced(prior):
        return prior
    prior = jax.tree.map(lambda leaf: np.asarray(leaf, bool if np.asarray(leaf).dtype == bool else float), prior)
    low, high = bounds(prior)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(prior)) or np.any(low >= high):
        raise InputError(
            f"The prior of {what} has an improper bound or parameter: its support is {low} to {high}. Give finite "
            "numbers with low < high; for a half-open range, leave that bound out of a TruncatedNormal."
        )
    if positive and np.any(low < 0) and not (_is_plain_transform(prior) and np.all(_some_draws(prior) > 0)):
        raise InputError(
            f"{what} is positive, but its prior allows negative values. Try LogNormal, Gamma or HalfNormal."
        )
    return prior


def _some_draws(prior: Prior) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        return np.asarray(prior.sample(jax.random.key(0), (2000,)))


def central_range(prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """Where 95% of the prior lies, element by element."""
    if type(prior) is dist.Uniform:
        low, high = np.asarray(prior.low), np.asarray(prior.high)
        ends = low + 0.025 * (high - low), high - 0.025 * (high - low)
    elif type(prior) is dist.Normal:
        ends = (
            np.asarray(prior.loc) - 1.96 * np.asarray(prior.scale),
            np.asarray(prior.loc) + 1.96 * np.asarray(prior.scale),
        )
    else:
        ends = tuple(np.quantile(_some_draws(prior), [0.025, 0.975], axis=0))
    return np.broadcast_to(ends[0], prior.shape()), np.broadcast_to(ends[1], prior.shape())


def log_density(prior: Prior, value: Any) -> jax.Array:
    """Minus infinity outside the support."""
    value = jnp.asarray(value)
    inside = jnp.all(prior.support(value))
    total = jnp.sum(unvalidated(prior).log_prob(value))
    return jnp.where(inside & ~jnp.isnan(total), total, -jnp.inf)


def unvalidated(prior: Prior) -> Prior:
    """A copy that does not warn about values outside its support."""
    copy = jax.tree.map(lambda leaf: leaf, prior)
    copy._validate_args = False
    return copy


def real_shape(prior: Prior) -> tuple[int, ...]:
    """The shape of the unconstrained value, which for a simplex is one shorter."""
    if _is_plain_transform(prior):
        return real_shape(prior.base_dist)
    return tuple(biject_to(prior.support).inverse_shape(prior.shape()))


def from_real(prior: Prior, real: Any) -> tuple[jax.Array, jax.Array]:
    """The constrained value, and the log prior density of `real`."""
    if isinstance(prior, CorrelationBeta):
        return prior.from_logit(real)
    if type(prior) is dist.LogNormal:
        return jnp.exp(real), jnp.sum(unvalidated(prior.base_dist).log_prob(real))
    if _is_plain_transform(prior):
        value, density = from_real(prior.base_dist, real)
        for transform in prior.transforms:
            value = transform(value)
        return value, density
    transform = biject_to(prior.support)
    value = transform(real)
    return value, jnp.sum(unvalidated(prior).log_prob(value)) + jnp.sum(transform.log_abs_det_jacobian(real, value))


def to_real(prior: Prior, value: Any) -> jax.Array:
    if isinstance(prior, CorrelationBeta):
        return prior.to_logit(value)
    if _is_plain_transform(prior):
        for transform in reversed(prior.transforms):
            value = transform.inv(value)
        return to_real(prior.base_dist, value)
    return biject_to(prior.support).inv(value)


def describe(prior: Any) -> str:
    """Such as `Uniform(low=6, high=14)`."""
    if not is_prior(prior):
        return np.array2string(np.asarray(prior), precision=4, threshold=6, separator=", ")
    names = [name for name in ("base_dist", *prior.arg_constraints, "span") if name in vars(prior)]
    names = [name for name in names if name != "base_dist" or len(names) == 1 or "Truncated" in type(prior).__name__]
    parts = (f"{name}={describe(vars(prior)[name])}" for name in names if vars(prior)[name] is not None)
    return f"{type(prior).__name__}({', '.join(parts)})"
