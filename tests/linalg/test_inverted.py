import numpy as np

from jaxcal.linalg.inverted import Inverted
from tests.linalg.derivatives import assert_same_derivatives, plain_forms, positive_definite, symmetric


def test_the_derivatives_of_forms():
    rng = np.random.default_rng(0)
    size = 60  # more than the anchors, or they would leave nothing to the precision
    assert_same_derivatives(
        lambda matrix, rows: Inverted(matrix).forms(rows),
        lambda matrix, rows: plain_forms(matrix, rows)[1],
        [positive_definite(rng, size), rng.normal(size=(2, size))],
        [symmetric(rng, size), rng.normal(size=(2, size))],
    )
