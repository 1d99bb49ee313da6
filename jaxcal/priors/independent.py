"""A posterior as a density on one real vector: the only link between a model and a sampler or an optimiser."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.priors import distributions as priors
from jaxcal.priors.families import family_of
from jaxcal.runtime.arrays import Array, Params, backend, stack, take, to_host
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.keys import as_key, new_key_data
from jaxcal.runtime.methods import plain_method

_BLOCK = 512


class Group(eqx.Module):
    """Priors of one family and shape, stacked: one vector operation compiles and runs faster than many scalar ones."""

    prior: Any
    names: tuple[str, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.names) * math.prod(self.shape)

    def sample(self, key: jax.Array, batch: tuple[int, ...] = ()) -> Float[jax.Array, "*batch size"]:
        def one(prior: priors.Prior, key: jax.Array) -> jax.Array:
            return priors.to_real(prior, prior.sample(key, batch))

        draws = jax.vmap(one, out_axes=len(batch))(self.prior, jax.random.split(key, len(self.names)))
        return jnp.nan_to_num(draws.reshape(*batch, -1), posinf=36.0, neginf=-36.0)  # one may round onto a bound

    def _members(self) -> list[Any]:
        return [family_of(take(self.prior, i)) for i in range(len(self.names))]

    def draw(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "draws size"]:
        if not family_of(self.prior):
            return np.concatenate([_draw_block(self, words) for words in new_key_data(rng, -(-size // _BLOCK))])[:size]
        parts = [family.draw(rng, prior, (size, *self.shape)) for family, prior in self._members()]
        return np.stack(parts, axis=1).reshape(size, -1)

    def middles(self) -> list[tuple[Any, Any]]:
        """Rough centres and spreads on the real line, whose concatenations have `size` elements."""
        xp = backend(self.prior)
        if family_of(self.prior):
            pairs = [family.middle(xp, prior) for family, prior in self._members()]
            return [(xp.broadcast_to(a, self.shape).ravel(), xp.broadcast_to(b, self.shape).ravel()) for a, b in pairs]
        draws = _draw_block(self, np.zeros(2, np.uint32))
        xp = backend(draws)
        ordered = xp.sort(xp.asarray(draws), axis=0)
        low, centre, high = (ordered[_BLOCK * quarter // 4] for quarter in (1, 2, 3))
        return [(centre, xp.where(high > low, (high - low) / 1.349, 1.0))]


class IndependentPriors(eqx.Module):
    """Maps a real vector z onto the priors' supports. z is scaled so that each prior has about unit spread."""

    groups: tuple[Group, ...]
    centre: Float[Array, " dim"]
    scale: Float[Array, " dim"]
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, free: dict[str, priors.Prior]) -> "IndependentPriors":
        families: dict[Any, list[str]] = {}
        for name, prior in free.items():
            leaves, structure = jax.tree.flatten(prior)
            families.setdefault((structure, *map(np.shape, leaves)), []).append(name)
        groups = tuple(
            Group(stack([free[name] for name in names]), tuple(names), priors.real_shape(free[names[0]]))
            for names in families.values()
        )
        middles = [middle for group in groups for middle in group.middles()]
        xp = backend(middles)
        centre, scale = (xp.concatenate([np.zeros(0), *(middle[i] for middle in middles)]) for i in (0, 1))
        return cls(groups, centre, scale, tuple(free))

    @property
    def dimension(self) -> int:
        return len(self.centre)

    def indices(self, names: Any) -> np.ndarray:
        """The elements of z that belong to these parameters."""
        owners = [name for group in self.groups for name in group.names for _ in range(math.prod(group.shape))]
        return np.array([i for name in names for i, owner in enumerate(owners) if owner == name], dtype=int)

    def forward(self, z: Float[Array, " dim"]) -> tuple[Params, Float[jax.Array, ""]]:
        """The parameters, and the normalised log prior density of z."""
        real, params, start = self.centre + self.scale * z, {}, 0
        density = jnp.sum(jnp.log(self.scale))
        for group in self.groups:
            part = real[start : start + group.size].reshape(len(group.names), *group.shape)
            values, densities = jax.vmap(priors.from_real)(group.prior, part)
            params.update({name: values[i] for i, name in enumerate(group.names)})
            density, start = density + densities.sum(), start + group.size
        return {name: params[name] for name in self.names}, density

    def inverse(self, params: Params) -> Float[jax.Array, " dim"]:
        values = [jnp.stack([jnp.asarray(params[name], dtype=float) for name in group.names]) for group in self.groups]
        parts = [jax.vmap(priors.to_real)(group.prior, value).ravel() for group, value in zip(self.groups, values)]
        return (jnp.concatenate(parts) - self.centre) / self.scale

    def sample(self, key: jax.Array) -> Float[jax.Array, " dim"]:
        keys = jax.random.split(key, len(self.groups))
        return (
            jnp.concatenate([group.sample(keys[i]) for i, group in enumerate(self.groups)]) - self.centre
        ) / self.scale

    def draw(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size dim"]:
        """From the prior, on the host."""
        space = to_host(self)
        return (np.hstack([group.draw(rng, size) for group in space.groups]) - space.centre) / space.scale

    def params(self, z: Float[Array, "*batch dim"]) -> dict[str, np.ndarray]:
        """`forward` for a batch, on the host."""
        params = self.in_blocks(_forward_block, np.asarray(z), np.shape(z)[:-1])[0]
        return {name: params[name] for name in self.names}

    def log_prior(self, z: Float[Array, "*batch dim"]) -> np.ndarray:
        return self.in_blocks(_forward_block, np.asarray(z), np.shape(z)[:-1])[1]

    def positions(self, params: Params, batch: tuple[int, ...] = ()) -> Float[np.ndarray, "*batch dim"]:
        """`inverse` for a batch, on the host."""
        return self.in_blocks(_inverse_block, {name: np.asarray(params[name], float) for name in self.names}, batch)

    def in_blocks(self, function: Any, values: Any, batch: tuple[int, ...]) -> Any:
        """Blocks of one size, so that every batch size shares one compilation."""
        size, space = math.prod(batch), jax.device_put(self)
        flat = jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[len(batch) :]), values)
        blocks = [np.minimum(np.arange(start, start + _BLOCK), size - 1) for start in range(0, size, _BLOCK)]
        parts = [function(space, jax.tree.map(lambda leaf, rows=rows: leaf[rows], flat)) for rows in blocks]
        return jax.tree.map(
            lambda *leaves: np.concatenate(leaves)[:size].reshape((*batch, *leaves[0].shape[1:])), *parts
        )


@jax.jit
def _draw_block(group: Group, words: Array) -> Float[jax.Array, "block size"]:
    return group.sample(as_key(words), (_BLOCK,))


_forward_block = host_jit(lambda space, z: jax.vmap(space.forward)(z))
_inverse_block = host_jit(lambda space, params: jax.vmap(space.inverse)(params))


def nan_as_impossible(value: Any) -> jax.Array:
    return jnp.where(value < jnp.inf, value, -jnp.inf)


class Target(eqx.Module):
    """The posterior over one real vector, for BlackJAX, Optax or any other code that wants a pure log-density."""

    model: Any  # has `free`, its priors by name; `score(params)`, its log-likelihood; and `evaluation_bytes`
    space: IndependentPriors
    heavy: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, model: Any) -> "Target":
        return cls(model, IndependentPriors.of(model.free), bool(model.evaluation_bytes > 2**19))

    @property
    def dimension(self) -> int:
        return self.space.dimension

    @plain_method
    def log_density(self, position: Float[Array, " dim"]) -> Float[jax.Array, ""]:
        """Likelihood times prior times Jacobian: its integral is the evidence."""
        params, log_prior = self.space.forward(position)
        return nan_as_impossible(log_prior + self.model.score(params))

    def __call__(self, position: Float[Array, " dim"]) -> Float[jax.Array, ""]:
        return self.log_density(position)

    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other

    @plain_method
    def constrain(self, position: Float[Array, " dim"]) -> Params:
        return self.space.forward(position)[0]

    @plain_method
    def unconstrain(self, params: Params) -> Float[jax.Array, " dim"]:
        return self.space.inverse(params)

    @plain_method
    def initial_position(self, key: Any) -> Float[jax.Array, " dim"]:
        """A draw from the prior."""
        return self.space.sample(as_key(key))


density_and_gradient = host_jit(
    jax.value_and_grad(lambda z, target: target.log_density(z)), lambda z, target: target.heavy
)
