import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from madp_gym.engine.long_run.factoring import Factoring


def equations(rows, columns, size):
    moves = scipy.sparse.csr_array((np.full(len(rows), 0.1), (rows, columns)), (size, size))
    return scipy.sparse.eye_array(size) - moves, connected_components(moves, connection="strong")[1]


def test_a_tangle_that_many_states_flow_into_is_not_taken_for_a_band():
    rng, size, core = np.random.default_rng(0), 10_000, 300
    rows = np.arange(size).repeat(3)
    assert not Factoring(*equations(rows, rng.integers(core, size=3 * size), size))._is_narrow


@pytest.mark.parametrize("transposed", [False, True])
def test_a_line_with_a_hub_is_cheap_and_solved(transposed):
    size = 2000
    levels, right = np.arange(size), np.sin(np.arange(size))
    columns = np.concatenate([np.minimum(levels + 1, size - 1), 0 * levels])
    matrix, components = equations(np.tile(levels, 2), columns, size)
    factoring = Factoring(matrix, components)
    solution = factoring.solver()(right, transposed)
    assert factoring.work < 10 * size
    assert (matrix.T if transposed else matrix) @ solution == pytest.approx(right)
