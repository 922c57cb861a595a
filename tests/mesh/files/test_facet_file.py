import numpy as np
import pytest
from mesh_files import POINTS, TRIANGLES, group_centres, meshio_file

from nmom_fem.errors import InputError
from nmom_fem.mesh.files import read_mesh


@pytest.mark.parametrize("name", ["a.xdmf", "a.vtu"])
@pytest.mark.parametrize("order", [range(6), [4, 1, 2, 0]], ids=["same", "pruned"])
def test_facet_tags_from_a_second_file(shared_tmp, name, order):
    path = meshio_file(shared_tmp / name, POINTS, [("triangle", TRIANGLES)])
    lines = [("line", [[order.index(node) for node in line] for line in ([0, 1], [1, 2], [1, 4])])]
    points, tags = POINTS[list(order)], {"sides": [np.array([5, 5, 6])]}
    mesh = read_mesh(path, facet_tags=meshio_file(shared_tmp / "b.xdmf", points, lines, tags))
    assert group_centres(mesh, 5) == [(0.5, 0), (1.5, 0)]
    assert (group_centres(mesh, 6), mesh.labels.notes) == ([(1, 0.5)], ())
    with pytest.raises(InputError, match=r"c\.vtu: it belongs to another mesh"):
        read_mesh(path, facet_tags=meshio_file(shared_tmp / "c.vtu", 1.1 * points, lines, tags))
    with pytest.raises(InputError, match="no lines with integer tags"):
        read_mesh(path, facet_tags=path)
