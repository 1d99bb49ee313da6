"""What stands for the problem of a result that was loaded without its code."""

from typing import NoReturn

from jaxcal.runtime.errors import InputError
from jaxcal.storage.codec import advice_to_pass_again


class AbsentProblem:
    """The draws work without it. Whatever needs the problem says why it cannot be had."""

    def __init__(self, needs: list[str]) -> None:
        self.needs = needs

    def __getattr__(self, name: str) -> NoReturn:
        # Python and JAX look for these to learn what an object is.
        if name.startswith("_") or name in ("shape", "dtype", "aval"):
            raise AttributeError(name)
        raise InputError(advice_to_pass_again(self.needs))
