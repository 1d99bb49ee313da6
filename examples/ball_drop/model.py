"""A ball dropped from rest through air, whose drag is `drag` times its speed squared."""

import jax.numpy as jnp


def fall_time(x, theta):
    return jnp.arccosh(jnp.exp(theta["drag"] * x["height"])) / jnp.sqrt(theta["g"] * theta["drag"])
