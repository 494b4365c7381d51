"""The default method, which chooses between the mesh solver and the solver along paths."""

from typing import Any, ClassVar

import equinox as eqx

from jaxbdsde.methods.base import Method
from jaxbdsde.methods.mesh.solver import GalerkinMilstein
from jaxbdsde.methods.paths.solver import PathsSolver
from jaxbdsde.model import checks
from jaxbdsde.model.equation import Equation
from jaxbdsde.regression.adaptive import Adaptive
from jaxbdsde.regression.base import Basis, BasisContext, checked_basis
from jaxbdsde.regression.splines import Splines

_MESH_DIMENSIONS = 3  # A mesh's matrices grow as the number of knots to the power 2 d.


class BridgeMilstein(Method):
    """The default: of first order in the noise, with exits, and differentiable.

    On `Splines` it is `GalerkinMilstein`, which solves on a mesh and samples nothing. On any other basis it
    fits along paths and corrects that fit, with exits by the Brownian bridge.
    `Solution.settings.method` says which ran.

    Args:
        basis: By default `Splines` up to three dimensions, and above that features adapted to the problem.
        check: Whether to estimate `error`, by a second solve. On a mesh that estimate also steers its
            refinement. Without it a solve is faster, and a wrong answer may go unnoticed.
    """

    name: ClassVar[str] = PathsSolver.name

    basis: Basis | None
    check: bool = eqx.field(static=True)

    def __init__(self, basis: Basis | None = None, check: bool = True) -> None:
        self.basis = checked_basis(basis)
        if basis is not None and not basis.smooth:
            raise ValueError(
                "`BridgeMilstein` differentiates its basis, so it cannot use `Hypercubes`: "
                "take `Splines`, or the method `MatoussiSabbagh`"
            )
        self.check = checks.boolean("check", check)

    def resolve(
        self, equation: Equation, context: BasisContext, paths: int | None
    ) -> tuple[Method, int, int]:
        basis: Any = self.basis or (Splines() if context.d <= _MESH_DIMENSIONS else Adaptive())
        solver = (
            GalerkinMilstein(basis, self.check)
            if isinstance(basis, Splines)
            else PathsSolver(basis, self.check)
        )
        return solver.resolve(equation, context, paths)
