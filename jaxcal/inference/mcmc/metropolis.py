"""Adaptive Metropolis, and Metropolis-within-Gibbs. Neither needs gradients, or a likelihood without jumps."""

from collections.abc import Iterable

import equinox as eqx

from jaxcal.inference.mcmc.markov import MarkovMethod
from jaxcal.inference.mcmc.sweep import Sweep
from jaxcal.runtime.checks import check_int
from jaxcal.storage.schema import stored
from jaxcal.target.target import Target

_LEAST_THIN = 2  # one random-walk step and one leap


class SweepMethod(MarkovMethod):
    """A method whose transition is a `Sweep`."""

    thin: int | None = eqx.field(static=True)

    def __init__(self, chains: int, warmup: int, draws: int | None, thin: int | None) -> None:
        super().__init__(chains, warmup, draws)
        self.thin = None if thin is None else check_int("thin", thin)

    def sweep(self, block: tuple[int, ...], singles: tuple[int, ...] = (), conjugate: str | None = None) -> Sweep:
        # A random walk needs about as many steps as it has dimensions to get anywhere.
        return Sweep(block, singles, conjugate, self.thin or max(_LEAST_THIN, len(block)))


@stored("Metropolis", "chains", "warmup", "draws", "thin")
class Metropolis(SweepMethod):
    """Adaptive Metropolis on all parameters at once, vmapped over the chains.

    Random-walk steps alternate with independent proposals; warm-up fits both to the pooled chains.

    Args:
        chains: Number of chains.
        warmup: Draws of each chain that adapt the proposals, and are discarded.
        draws: Draws kept from each chain. Left out, it is 1,000, doubled up to three times until R-hat and ESS are
            acceptable.
        thin: The steps in each draw. Left out, there is one for each parameter, and at least two.
    """

    def __init__(
        self, chains: int = 8, warmup: int = 300, draws: int | None = None, *, thin: int | None = None
    ) -> None:
        super().__init__(chains, warmup, draws, thin)

    def transition(self, target: Target) -> Sweep:
        return self.sweep(tuple(range(target.dimension)))


@stored("Gibbs", "chains", "warmup", "draws", "thin")
class Gibbs(SweepMethod):
    """Metropolis-within-Gibbs: a `Metropolis` step on theta, then each hyperparameter in turn without a new simulation.

    Positive hyperparameters take log-normal steps. An inverse-gamma noise variance is drawn from its conditional.
    Trend coefficients are integrated out meanwhile, and `Posterior.trend` draws them from theirs.

    Args:
        chains: Number of chains.
        warmup: Draws of each chain that adapt the proposals, and are discarded.
        draws: Draws kept from each chain. Left out, it is 1,000, doubled up to three times until R-hat and ESS are
            acceptable.
        thin: The sweeps in each draw. Left out, there is one for each element of theta, and at least two.
    """

    def __init__(
        self, chains: int = 8, warmup: int = 300, draws: int | None = None, *, thin: int | None = None
    ) -> None:
        super().__init__(chains, warmup, draws, thin)

    def transition(self, target: Target) -> Sweep:
        theta = target.likelihood.theta_names
        conjugate = target.likelihood.conjugate
        others = [name for name in target.likelihood.free if name not in theta and name != conjugate]
        return self.sweep(_elements(target, theta), _elements(target, others), conjugate)


def _elements(target: Target, names: Iterable[str]) -> tuple[int, ...]:
    return tuple(sorted(target.priors.indices(names).tolist()))
