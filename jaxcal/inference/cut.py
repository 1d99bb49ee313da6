"""Cut coupling (Plummer 2015): hyperparameters come from the runs alone, and theta is drawn given them."""

import dataclasses

import jax
import numpy as np

from jaxcal.inference.mcmc.chains import MarkovMethod
from jaxcal.inference.mcmc.nuts import NUTS
from jaxcal.inference.method import Job, Method, Sampled
from jaxcal.results.diagnostics.convergence import has_converged
from jaxcal.runtime.arrays import Params, take
from jaxcal.target.target import Target

_RERUNS = 20  # of a method that has no chain to continue


def sample_cut(method: Method, target: Target, job: Job) -> tuple[Sampled, Params]:
    """The draws, and the hyperparameters under which each was made."""
    assert target.likelihood.imputed is not None
    runs = Target.of(target.likelihood.imputed)
    first = NUTS().sample(runs, Job(job.rng.spawn(1)[0], job.progress)).positions
    hyper = runs.priors.params(job.rng.permutation(first.reshape(-1, runs.dimension)))
    size = first.shape[0] * first.shape[1]

    def given(index: int) -> Target:
        return target.with_likelihood(target.likelihood.given_imputed(take(hyper, index % size)))

    if isinstance(method, MarkovMethod):
        sampled = method.sample(target, dataclasses.replace(job, imputed=given))
    else:
        parts = [method.sample(given(i), Job(job.rng)) for i in range(_RERUNS)]  # ABC refuses, so none is weighted
        kept = [p.positions[:, i::_RERUNS] for i, p in enumerate(parts)]
        which = np.concatenate([np.full(part.shape[:2], i) for i, part in enumerate(kept)], axis=1)
        notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))[:1]
        sampled = Sampled(np.concatenate(kept, axis=1), {"imputation": which}, notes=notes)
    if not has_converged(first):
        note = (
            "The chains over the emulator's hyperparameters did not converge. Give jc.GP tighter priors, or more runs."
        )
        sampled = dataclasses.replace(sampled, notes=(*sampled.notes, note))
    return sampled, jax.tree.map(lambda values: values[sampled.stats["imputation"] % size], hyper)
