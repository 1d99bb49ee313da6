"""`python -m tests.stored.write_format1` writes the results and checkpoints that format1/ lacks, and replaces none.

The files stand for users' own, so only jaxcal 0.1.0 may write them. To interrupt a run, this reaches inside that
release; the tests that read the files do not.
"""

import contextlib
import os
import sys
import warnings
from unittest import mock

import numpy as np

import jaxcal as jc
from tests import conftest  # noqa: F401  (64-bit numbers, and the cache of compiled code)
from tests.stored import checkpoint_cases, result_cases


def write_arrays(path, arrays):
    with open(path, "xb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def write_result(case):
    case.make().save(case.path)
    loaded = jc.load(case.path, **case.functions)
    write_arrays(case.answers_path, result_cases.all_answers(case, loaded))


def progress(arrays):
    (counter,) = arrays.keys() & {"done", "stage", "generation"}
    return np.min(arrays[counter])


@contextlib.contextmanager
def interrupted_after(stop):
    from jaxcal.inference.chains import Chains
    from jaxcal.inference.checkpoint import Checkpoint

    save = Checkpoint.save
    run_lane = Chains._run_lane

    def save_and_interrupt(self, arrays):
        if progress(arrays) >= stop:
            save(self, arrays)
            raise KeyboardInterrupt

    def run_short_chunk(self, *arguments):
        lane = arguments[-1]
        self.pace[lane] = 1 + 3 * (lane % 2)  # so that some chains are ahead of others, as in a real run
        run_lane(self, *arguments)

    with (
        mock.patch.dict(os.environ, JAXCAL_CHECKPOINT_SECONDS="0"),
        mock.patch.object(Checkpoint, "save", save_and_interrupt),
        mock.patch.object(Chains, "_run_lane", run_short_chunk),
        contextlib.suppress(KeyboardInterrupt),
    ):
        yield
        raise RuntimeError(f"The run ended before {stop}. Stop it earlier.")


def write_checkpoint(case):
    with interrupted_after(case.stop):
        case.run(case.path)
    uninterrupted = case.run(None)
    write_arrays(case.draws_path, checkpoint_cases.outcome(uninterrupted))


def write_if_absent(write, case, paths):
    if any(path.exists() for path in paths):
        print(f"kept {case.name}")
    else:
        write(case)
        print(f"wrote {case.name}", flush=True)


if __name__ == "__main__":
    if jc.__version__ != "0.1.0":
        sys.exit(f"Only jaxcal 0.1.0 may write these files, and this is {jc.__version__}.")
    warnings.simplefilter("ignore", jc.CalibrationWarning)  # so few draws never converge
    for case in result_cases.CASES:
        write_if_absent(write_result, case, [case.path, case.answers_path])
    for case in checkpoint_cases.CASES:
        write_if_absent(write_checkpoint, case, [case.path, case.draws_path])
