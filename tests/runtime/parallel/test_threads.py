import threading

import pytest

from jaxcal.runtime.parallel import threads
from jaxcal.runtime.parallel.threads import thread_map, while_also


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)
    monkeypatch.setattr(threads, "on_cpu", lambda: True)


def test_while_also_runs_both_at_once_and_returns_the_first():
    both_running = threading.Barrier(2, timeout=10)

    def main():
        both_running.wait()
        return "main"

    assert while_also(main, both_running.wait) == "main"


def test_while_also_raises_the_failure_of_either():
    with pytest.raises(ZeroDivisionError):
        while_also(lambda: 1, lambda: 1 / 0)


def test_a_map_inside_a_map_stays_in_its_thread():
    def outer(_):
        return set(thread_map(lambda _: threading.get_ident(), range(3))) == {threading.get_ident()}

    assert thread_map(outer, range(2)) == [True, True]
