"""The XDMF output, as meshio reads it."""

import meshio
import numpy as np
import pytest
from xdmf_cases import CASES, case, slope

from nmom_fem.errors import OutputError
from nmom_fem.storage.paraview import write_series, write_xdmf


@pytest.mark.parametrize("name", CASES)
def test_meshio_reads_the_points_and_their_values(name, shared_tmp):
    write_xdmf(shared_tmp / "a.xdmf", case(name))
    read = meshio.read(shared_tmp / "a.xdmf")
    assert list(read.point_data) == (["u0", "u1"] if name in ("vector", "mixed") else ["u"])
    assert len(np.unique(read.points.round(9), axis=0)) == len(read.points)
    (block,) = read.cells
    assert np.array_equal(np.unique(block.data), np.arange(len(read.points)))
    # Degree 1 on curved cells reproduces a slope only at the vertices.
    corners = block.data[:, : block.dim + 1] if name.endswith(" 1") else block.data
    for index, values in enumerate(read.point_data.values()):
        expected = (index + 1) * slope(read.points)
        np.testing.assert_allclose(values[corners], expected[corners], rtol=0, atol=1e-13)


@pytest.mark.parametrize("member", ["missing/solution.xdmf", "/elsewhere/solution.xdmf"])
def test_a_series_refuses_a_member_that_it_cannot_refer_to(member, tmp_path):
    with pytest.raises(OutputError, match="cannot join a series"):
        write_series(tmp_path / "series.xdmf", [(0.0, member)])
    assert not list(tmp_path.iterdir())
