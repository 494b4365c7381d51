"""Finding a kink that moves with what is being differentiated, such as a call's payoff's with its strike.

Automatic differentiation misses the spike that the second derivative has there. The mesh solver rounds off
the kinks of the terminal data and of the driver, so that it sees them. Any other must be refused.
"""

from typing import Any

from jaxbdsde.jax_tools.derivatives import is_perturbed
from jaxbdsde.jax_tools.fingerprint import equations
from jaxbdsde.jax_tools.smoothing import analysed, is_real
from jaxbdsde.jax_tools.tracing import Traced
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.jumps import KINKS, STEPS, moving_inputs, terminal_is_read_once
from jaxbdsde.model.motion import slots_in

_BENDS = KINKS | STEPS | {"sort", "top_k", "cummax", "cummin", "argmax", "argmin", "lt", "le", "gt", "ge"}


def moving_kinks(
    equation: Equation, tangent: Equation, changes_u: bool, soft_contact: bool
) -> frozenset[str]:
    """The names of the arguments with a kink that moves and that the mesh solver does not round off.

    With a `soft_contact`, it rounds off the one where u meets the obstacle.
    """
    found = set()
    for name, fn in equation.functions.items():
        rounded = name == "driver" or (name == "terminal" and terminal_is_read_once(equation))
        if _moves_a_kink(fn, moving_inputs(name, fn, tangent, changes_u), rounded):
            found.add(fn.code.name)
    if changes_u and "obstacle" in equation.functions and not soft_contact:
        found.add("obstacle")
    if _moves_a_soft_face(equation, tangent):
        found.add("domain")
    return frozenset(found)


def _moves_a_soft_face(equation: Equation, tangent: Equation) -> bool:
    """A curved face that reflects or is watched acts through weights that have only one derivative."""
    curved = equation.geometry.split()[1]
    if equation.watched is not None and equation.watched.is_curved:
        moving = [tangent.functions[slot.name] for slot in slots_in(equation.watched)]
        return is_perturbed((tangent.watched, tangent.geometry, moving))
    return bool(curved.mirrors) and is_perturbed(tangent.geometry)


def _moves_a_kink(fn: Traced, moves: list[bool], rounded: bool) -> bool:
    program, kinks = analysed(fn.code)
    moving = {slot for slot, move in enumerate(moves) if move}
    varying = {len(fn.constants) + i for i in range(len(fn.code.arguments))}
    for operation in program.operations:
        reached = [slots for slots in (moving, varying) if slots.intersection(operation.inputs)]
        for slots in reached:
            slots.update(operation.outputs)
        if len(reached) < 2 or (rounded and operation.outputs[0] in kinks):
            continue
        # A longer rule of its own, like that of `softplus`, says what the derivatives are.
        if not operation.name.startswith("custom") and any(map(_bends, equations([operation.equation]))):
            return True
    return False


def _bends(equation: Any) -> bool:
    name, (first, *_) = equation.primitive.name, equation.invars or equation.outvars
    if name == "convert_element_type":
        return is_real(first) and not is_real(equation.outvars[0])
    return name in _BENDS and is_real(first)
