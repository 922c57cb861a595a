"""A family on finer discretisations, and solutions carried there."""

from contextlib import ExitStack
from dataclasses import replace

from nmom_fem.levels.transfer import Transfer
from nmom_fem.solver.accuracy.refinement import Finer
from nmom_fem.solver.run import Run
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.events import ContinuationPoint
from nmom_fem.studies.branch.family import Family


class FinerFamilies:
    """Keeps the higher degrees, which serve every solution; and split cells until `forget`."""

    def __init__(self, run: Run, base: Family) -> None:
        self.run, self.base = run, base
        self._raised: dict[int, Family] = {}  # by degree
        self._split = run.resources.enter_context(ExitStack())

    def has_base_cells(self, family: Family) -> bool:
        return family is self.base or family in self._raised.values()

    def forget(self) -> None:
        self._split.close()

    def carry(
        self, corrector: Corrector, point: ContinuationPoint, finer: Finer
    ) -> tuple[Corrector, ContinuationPoint, Transfer]:
        """Interpolate a point onto the next discretisation, where it is only a guess."""
        source, state = corrector.family, point.state
        if finer.degree == source.anchor.problem.degree:
            family = self._split.enter_context(source.changed(finer, state))
        elif (known := self._raised.get(finer.degree)) is not None:
            family = known
        else:
            family = self.run.resources.enter_context(self.base.changed(finer, state))
            self._raised[finer.degree] = family
        transfer = Transfer(source.at(state).level, family.at(state).level, finer.change)
        state = replace(state, x=transfer.state(state.x))
        tangent, stability = point.tangent.moved(transfer), point.stability.moved(transfer)
        family.move_anchor(state)
        moved = ContinuationPoint(state, tangent, stability)
        return replace(corrector, family=family), moved, transfer
