"""A matrix that is laid out from rows, against the dense array that they came from."""

import numpy as np
import pytest
from mesh_files import COMM
from petsc4py import PETSc
from scipy.sparse import csr_array

from nmom_fem.discrete.sparsity import matrix_of_rows


@pytest.mark.parametrize("filling", [0, 0.1, 0.5, 1])
def test_rows_keep_their_entries_on_any_rank(filling):
    rng = np.random.default_rng(0)
    whole = rng.random((COMM.size, 9, 4 * COMM.size))
    own = np.where(whole < filling, whole, 0)[COMM.rank]
    rows, columns = np.nonzero(own[:, ::-1])  # so that no row is sorted
    columns = (own.shape[1] - 1 - columns).astype(PETSc.IntType)
    matrix = matrix_of_rows(COMM, np.count_nonzero(own, axis=1), columns, own[rows, columns], 4)
    starts, places, values = matrix.getValuesCSR()
    matrix.destroy()
    assert np.array_equal(csr_array((values, places, starts), own.shape).toarray(), own)
