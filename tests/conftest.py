import gc
import os
from pathlib import Path

import hypothesis
import jax
import jaxtyping
import pytest

import tests.shapes  # noqa: F401  (the hook finds its checker by name)

# Every call in the package is checked against its shape annotations. The hook must come before any import of it.
jaxtyping.install_import_hook("jaxcal", "tests.shapes.check_shapes")

from jaxcal.runtime.jit.cache import use_persistent_cache  # noqa: E402

ROOT = Path(__file__).parent.parent

# Compiling is most of the suite's time, and the workers and subprocesses share much of it.
os.environ.setdefault("JAXCAL_CACHE", str(ROOT / ".jax_cache"))
use_persistent_cache()
gc.set_threshold(100_000)  # each sweep visits all that JAX has cached
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
hypothesis.settings.load_profile("quick")


def make_room(most_regions):
    """Each compiled program maps some regions of memory, and XLA crashes at Linux's usual limit of 65,530."""
    regions = Path("/proc/self/maps")
    if regions.exists() and regions.read_bytes().count(b"\n") > most_regions:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="module", autouse=True)
def room_for_a_file():
    """Best done here, as the tests of one file share compiled code."""
    make_room(25_000)


@pytest.fixture(autouse=True)
def room_for_a_test():
    make_room(50_000)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("JAXCAL_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not folder.is_dir():
        pytest.skip("the public data sets are absent: set JAXCAL_DATA")
    return folder


@pytest.fixture
def compilations():
    """The names of the functions that JAX compiles, or fetches from its cache, during the test."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
