"""Simulators that the configs in this folder name."""

import jax.numpy as jnp


def fall_time(x, theta):
    return jnp.sqrt(2 * x["height"] / theta["g"])


def whole(count):
    return jnp.round(count)
