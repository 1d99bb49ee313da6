"""`calibrate`: from a problem to its posterior."""

from jaxcal.inference.method import Job, Method, require_problem
from jaxcal.inference.nuts import NUTS
from jaxcal.model.problem import Problem
from jaxcal.results.posterior import Posterior, Record
from jaxcal.runtime.errors import instance, warn
from jaxcal.runtime.keys import Key, generator, key_words
from jaxcal.runtime.precision import precision, require


def choose_method(problem: Problem) -> Method:
    return NUTS()


def calibrate(problem: Problem, method: Method | None = None, *, key: Key, progress: bool | None = None) -> Posterior:
    """Sample the posterior. Without a `method`, one is picked to suit the problem and the device.

    It warns if the draws cannot be trusted. `progress=None` shows a bar in a terminal or a notebook only.
    """
    require_problem(problem)
    method = choose_method(problem) if method is None else method
    instance("method", method, Method, "a method such as jc.NUTS()")
    method.check(problem)
    job = Job(generator(key), progress)
    with precision(require(problem.dtype)):
        target = problem.unconstrained()
        sampled = method.sample(target, job)
        params = target.space.params(sampled.positions)
        names = tuple(problem.free)
        record = Record(repr(method), tuple(map(int, key_words(key))), sampled.notes)
        posterior = Posterior(problem, tuple(params[n] for n in names), sampled.stats, sampled.figures, names, record)
        for message in posterior.sampling_problems():
            warn(message)
    return posterior
