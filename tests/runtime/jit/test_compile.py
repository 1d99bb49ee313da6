import jax

from jaxcal.runtime.jit.cache import caching
from jaxcal.runtime.jit.compile import host_jit


def test_a_function_and_its_gradient_are_cached_apart(tmp_path, monkeypatch):
    """They have one name and the same arguments."""
    monkeypatch.setenv("JAXCAL_CACHE", str(tmp_path))

    def cube(x):
        return x**3

    value = host_jit(cube)
    gradient = host_jit(jax.grad(cube))
    with caching():
        assert value(2.0) == 8
        assert gradient(2.0) == 12
    assert len(list(tmp_path.glob("traced-*"))) == 2
