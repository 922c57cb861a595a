"""What space a mesh stands for.

Its `coordinates` say which dimensions the mesh hides, as a radius hides the angles. Its `extent`
says whether the boundary is a true wall, or only where the whole space was cut off.
"""

from dataclasses import dataclass

from nmom_fem.mesh.tagged import TaggedMesh, is_whole_space
from nmom_fem.problem.geometry.coordinates import Cartesian, coordinates_of
from nmom_fem.problem.geometry.extent import Bounded, WholeSpace


@dataclass(frozen=True)
class Geometry:
    coordinates: Cartesian
    extent: Bounded


def geometry_of(mesh: TaggedMesh) -> Geometry:
    return Geometry(coordinates_of(mesh), (WholeSpace if is_whole_space(mesh) else Bounded)(mesh))
