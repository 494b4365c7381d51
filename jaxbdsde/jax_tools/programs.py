"""A traced function as a flat list of operations, for interpreters that give them another meaning."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core


class Assignment(NamedTuple):
    """An equation of a jaxpr, and the slots that it reads and writes."""

    equation: Any
    inputs: list[int]
    outputs: list[int]

    @property
    def name(self) -> str:
        return self.equation.primitive.name  # type: ignore[no-any-return]

    def __call__(self, *values: Any) -> list[Any]:
        """Its usual meaning."""
        equation, primitive = self.equation, self.equation.primitive
        if "call_jaxpr" in equation.params:  # How a custom rule is bound differs between versions of JAX.
            inputs = [core.Var(atom.aval) for atom in equation.invars]
            alone = core.Jaxpr(
                [],
                inputs,
                equation.outvars,
                [equation.replace(invars=inputs)],
                equation.effects,
                equation.params["call_jaxpr"].jaxpr.debug_info.with_unknown_names(),
            )
            return list(jax.core.eval_jaxpr(alone, [], *values))
        found = primitive.bind(*values, **equation.params)
        return list(found) if primitive.multiple_results else [found]


@dataclasses.dataclass(frozen=True)
class Program:
    """Slots are numbered. The first hold the jaxpr's constants and inputs."""

    operations: list[Assignment]
    literals: dict[int, Any]
    results: list[int]

    def run(self, inputs: Sequence[Any], meaning: Callable[..., list[Any]]) -> list[Any]:
        """`meaning(operation, *values)` gives the outputs of each operation."""
        slots = dict(enumerate(inputs)) | self.literals
        for operation in self.operations:
            found = meaning(operation, *(slots[i] for i in operation.inputs))
            slots.update(zip(operation.outputs, found, strict=True))
        return [slots[i] for i in self.results]


def flattened(jaxpr: Any, opens: Callable[[Any], Any] = lambda equation: None) -> Program:
    """With every inner `jit` written out, and no operation that repeats another or is not needed.

    `opens` may give, for any other equation, a closed jaxpr to write out in its place.
    """
    operations: list[Assignment] = []
    literals: dict[int, Any] = {}
    known: dict[Any, list[int]] = {}
    given = len(jaxpr.constvars) + len(jaxpr.invars)
    fresh = iter(range(given, 2**62))

    def literal(value: Any) -> int:
        is_number = isinstance(value, int | float | np.generic | np.ndarray) and np.ndim(value) == 0
        name = (jax.typeof(value), np.asarray(value).tobytes()) if is_number else id(value)
        if name not in known:
            known[name] = [next(fresh)]
            literals[known[name][0]] = value
        return known[name][0]

    def outputs_of(equation: Any, inputs: list[int]) -> list[int]:
        """Those of the same operation on the same inputs, if there has been one."""
        try:
            name = (
                equation.primitive,
                *inputs,
                *equation.params.items(),
                bool(equation.effects) and len(operations) + 1,
            )
            found = known.get(name)
        except TypeError:  # A parameter has no hash.
            name, found = None, None
        if found is None:
            found = known[name] = [next(fresh) for _ in equation.outvars]
            operations.append(Assignment(equation, inputs, found))
        return found

    def write_out(jaxpr: Any, inputs: list[int]) -> list[int]:
        slots = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atoms: Any) -> list[int]:
            return [literal(a.val) if isinstance(a, core.Literal) else slots[a] for a in atoms]

        for equation in jaxpr.eqns:
            inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else opens(equation)
            if inner is None:
                outputs = outputs_of(equation, read(equation.invars))
            else:
                outputs = write_out(inner.jaxpr, [*map(literal, inner.consts), *read(equation.invars)])
            slots.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    results = write_out(jaxpr, list(range(given)))
    needed, kept = set(results), []
    for operation in reversed(operations):
        if operation.equation.effects or needed.intersection(operation.outputs):
            needed.update(operation.inputs)
            kept.append(operation)
    return Program(kept[::-1], literals, results)
