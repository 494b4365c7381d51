"""The derivatives of a job: which are refused, and what the others need beyond a plain solve."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxbdsde.errors import DerivativeError
from jaxbdsde.jax_tools.derivatives import is_perturbed, jvp_of_perturbed, refuse_derivative, stop_gradient
from jaxbdsde.jax_tools.second_order import either_order
from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.methods.base import Method, Task
from jaxbdsde.methods.mesh.obstacle import is_refined
from jaxbdsde.model.jumps import may_move_a_jump, terminal_is_read_once, unless_a_jump_moves
from jaxbdsde.model.kinks import moving_kinks

Inputs = tuple[Method, Task, Any, Any]  # And the key, and the number of the first run.
Solve = Callable[..., Any]  # Of those four.

_REMEDY = "take a central difference of `jax.grad` with the same key"
_ONLY_ON_A_MESH = f"second derivatives need the default method on its mesh, up to three dimensions: {_REMEDY}"
_THIRD = "third derivatives are not supported: take a central difference of `jax.hessian`"
_KINK = (
    "`{}` makes a kink that moves with what is being differentiated twice, which automatic differentiation "
    f"cannot see: differentiate at least once in `x0` alone, or {_REMEDY}"
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(solve: Solve, inputs: Inputs) -> Any:
    """The terms that only derivatives need are added by its rule, so plain solves do not pay for them."""
    return solve(*inputs)


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
@own_settings()
def _jvp(solve: Solve, primals: tuple[Inputs], tangents: tuple[Any]) -> Any:
    once, twice = (functools.partial(rule, solve) for rule in (_once, _twice))
    if not _is_on_a_mesh(primals[0]):
        return once(refuse_derivative(_ONLY_ON_A_MESH, primals[0]), tangents[0])
    return either_order(functools.partial(differentiable, solve), once, twice, primals[0], tangents[0])


def _once(solve: Solve, inputs: Inputs, changes: Any) -> Any:
    rounds = _can_round(inputs) and may_move_a_jump(inputs[1].equation, changes[1].equation, "terminal")
    return jvp_of_perturbed(_with(solve, rounds_terminal=rounds), inputs, _checked(inputs, changes))


@own_settings()
def _twice(solve: Solve, inputs: Inputs, changes: Any) -> Any:
    fn = _with(solve, twice=True, rounds_terminal=True)
    return jvp_of_perturbed(lambda inputs: fn(_watched((), inputs)), inputs, changes)


def _with(solve: Solve, **flags: Any) -> Callable[[Inputs], Any]:
    def fn(inputs: Inputs) -> Any:
        method, task, *rest = inputs
        return solve(stop_gradient(method), dataclasses.replace(task, differentiating=True, **flags), *rest)

    return fn


def _is_on_a_mesh(inputs: Inputs) -> bool:
    return not inputs[0].samples and inputs[1].equation.shapes.d <= 3


def _can_round(inputs: Inputs) -> bool:
    return _is_on_a_mesh(inputs) and terminal_is_read_once(inputs[1].equation)


def _checked(inputs: Inputs, changes: Any) -> Any:
    task = inputs[1]
    return unless_a_jump_moves(
        changes, task.equation, changes[1].equation, task.region.center, _can_round(inputs)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watched(earlier: tuple[frozenset[str], ...], inputs: Inputs) -> Inputs:
    """The same inputs. `earlier` holds, for each derivative so far, the functions whose kinks it moves."""
    return inputs


@functools.partial(_watched.defjvp, symbolic_zeros=True)
@own_settings()
def _watched_jvp(earlier: tuple[frozenset[str], ...], primals: tuple[Inputs], tangents: tuple[Any]) -> Any:
    (inputs,), (changes,) = primals, tangents
    if not is_perturbed(changes):
        return _watched(earlier, inputs), changes
    if len(earlier) == 2:
        raise DerivativeError(_THIRD)
    task, change = inputs[1], changes[1]
    changes_u, soft = is_perturbed((change.equation, change.dw)), is_refined(task.equation)
    moved = moving_kinks(task.equation, change.equation, changes_u, soft and task.region.kind == "point")
    if earlier and (both := moved & earlier[0]):
        raise DerivativeError(_KINK.format(min(both)))
    return _watched((*earlier, moved), inputs), _checked(inputs, changes)
