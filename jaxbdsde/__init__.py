"""Backward doubly stochastic differential equations, stopped at the exit of a domain.

Names are loaded on first use, so that the command line starts without importing JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxbdsde.api.calibration import Calibration, calibrate
    from jaxbdsde.api.expectation import expectation
    from jaxbdsde.api.field import Field, solve_field
    from jaxbdsde.api.solve import solve
    from jaxbdsde.api.tolerance import solve_to_tolerance
    from jaxbdsde.errors import DerivativeError, SolveError, SolveWarning
    from jaxbdsde.filtering.result import Filter
    from jaxbdsde.filtering.solve import solve_filter
    from jaxbdsde.methods.bridge_milstein import BridgeMilstein
    from jaxbdsde.methods.matoussi_sabbagh.solver import MatoussiSabbagh
    from jaxbdsde.methods.mesh.solver import GalerkinMilstein
    from jaxbdsde.model.domains import Ball, Box, LevelSet
    from jaxbdsde.model.estimate import Estimate
    from jaxbdsde.model.modes import Modes
    from jaxbdsde.model.noise import sample_noise
    from jaxbdsde.model.problem import Problem
    from jaxbdsde.model.solution import Solution
    from jaxbdsde.regression.features import Features
    from jaxbdsde.regression.hypercubes import Hypercubes
    from jaxbdsde.regression.neural import Neural
    from jaxbdsde.regression.polynomials import Polynomials
    from jaxbdsde.regression.splines import Splines

__version__ = "0.2.0"

_HOMES = {
    "Ball": "model.domains",
    "Box": "model.domains",
    "BridgeMilstein": "methods.bridge_milstein",
    "Calibration": "api.calibration",
    "DerivativeError": "errors",
    "Estimate": "model.estimate",
    "Features": "regression.features",
    "Field": "api.field",
    "Filter": "filtering.result",
    "GalerkinMilstein": "methods.mesh.solver",
    "Hypercubes": "regression.hypercubes",
    "LevelSet": "model.domains",
    "MatoussiSabbagh": "methods.matoussi_sabbagh.solver",
    "Modes": "model.modes",
    "Neural": "regression.neural",
    "Polynomials": "regression.polynomials",
    "Problem": "model.problem",
    "Solution": "model.solution",
    "SolveError": "errors",
    "SolveWarning": "errors",
    "Splines": "regression.splines",
    "calibrate": "api.calibration",
    "expectation": "api.expectation",
    "sample_noise": "model.noise",
    "solve": "api.solve",
    "solve_field": "api.field",
    "solve_filter": "filtering.solve",
    "solve_to_tolerance": "api.tolerance",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
