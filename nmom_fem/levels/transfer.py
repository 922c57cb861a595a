"""Take states and vectors from one level to another."""

from dataclasses import dataclass

from nmom_fem.discrete import spreading
from nmom_fem.discrete.grid import Grid
from nmom_fem.levels.level import Level
from nmom_fem.mesh.change import MeshChange, SameCells
from nmom_fem.mesh.points.transfer import interpolate_all_onto
from nmom_fem.runtime import internals
from nmom_fem.runtime.parallel import Array


@dataclass(frozen=True)
class Transfer:
    """Interpolates from one level to another; quickly, if the `change` of mesh is known."""

    source: Level
    target: Level
    change: MeshChange | None = None

    def state(self, x: Array) -> Array:
        if self.source.assembler.lift is None or self.source is self.target:
            return self.vectors([x])[0]
        return self._interpolate([self.source.assembler.lifted(x)])[0]

    def state_and_vectors(self, x: Array, vectors: list[Array]) -> tuple[Array, list[Array]]:
        """Move a state and some vectors together, so that the nodes are looked for once."""
        if self.source.assembler.lift is not None:
            return self.state(x), self.vectors(vectors)
        x, *moved = self.vectors([x, *vectors])
        return x, moved

    def vectors(self, vectors: list[Array]) -> list[Array]:
        if self.source.problem.space is self.target.problem.space or not vectors:
            return vectors
        return self._interpolate(vectors)

    def _interpolate(self, vectors: list[Array]) -> list[Array]:
        if self.source.is_matrix_free and self.target.is_matrix_free:
            source, target = Grid(self.source.assembler), Grid(self.target.assembler)
            return [
                self.target.assembler.constrained(source.interpolate(x, target)) for x in vectors
            ]
        functions, problem = map(self.source.assembler.function, vectors), self.target.problem
        change, spaces = self.change, (self.source.problem.space, problem.space)
        if internals.share_cells(self.source.problem.mesh, problem.mesh):
            change = SameCells(problem.mesh)
        if change is None and spreading.can_spread(*spaces):
            return [*map(self.target.assembler.constrained, spreading.spread(vectors, *spaces))]
        if change is None:
            moved = interpolate_all_onto(list(functions), problem.space)
        else:
            moved = [change.function(u, problem.space) for u in functions]
        return [self.target.assembler.values(u) for u in moved]
