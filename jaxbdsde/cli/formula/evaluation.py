"""A formula of a config: checked when it is read, and evaluated on numbers or on JAX's tracers."""

import functools
import math
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from jaxbdsde.cli import limits
from jaxbdsde.cli.errors import InputError, InputWarning, first_line, nearest, point_at, shorten, suggest
from jaxbdsde.cli.formula.operations import FUNCTIONS, OPERATORS, whole
from jaxbdsde.cli.formula.syntax import FormulaError, Instruction, normal_name, parse
from jaxbdsde.jax_tools.purity import Constant

VARIABLES = ("t", "x", "y", "z")
CONSTANTS = {"pi": math.pi, "inf": math.inf, "e": math.e}
_OPERATIONS = FUNCTIONS | OPERATORS


class Formula(Constant):
    """A function of some of `t, x, y, z` and of the params.

    Args:
        source: The text, or a plain number or array.
        variables: The variables that it may use.
        params: The names of the params.
        place: The file, line and key, with which its errors begin.
    """

    def __init__(
        self,
        source: str | float | np.ndarray,
        variables: Collection[str] = (),
        params: Collection[str] = (),
        place: str = "formula",
    ):
        self.text = source if isinstance(source, str) else ""
        self.place = place
        try:
            steps = parse(source) if isinstance(source, str) else (Instruction("constant", source, 0),)
            self.steps = tuple(_resolve(step, variables, params) for step in steps)
        except FormulaError as error:
            raise self._error(str(error), error.column) from None
        self.names = {step.value for step in self.steps if step.kind == "name"}

    def __call__(self, values: Mapping[str, Any]) -> Any:
        stack: list[Any] = []
        elements = 0
        for step in self.steps:
            if step.kind != "apply":
                stack.append(step.value if step.kind == "constant" else values[step.value])
                continue
            try:
                args, options = _arguments(step, stack[-step.arity :])
                elements += _OPERATIONS[step.value].size(*args, **options)
                if elements > limits.FORMULA_ELEMENTS:
                    raise ValueError(f"its arrays pass the limit of {limits.FORMULA_ELEMENTS:,} elements")
                with np.errstate(over="call", call=functools.partial(self._beyond_float32, step.column)):
                    stack[-step.arity :] = [_apply(_OPERATIONS[step.value].compute, args, options)]
            except FloatingPointError as error:
                what = "is too large" if "overflow" in str(error) else "is not a number"
                raise self._error(f"the result {what} ({error})", step.column) from None
            except (ValueError, TypeError, IndexError, RuntimeError) as error:
                raise self._error(first_line(error), step.column) from None
        return stack[0]

    def _beyond_float32(self, column: int, *_: Any) -> None:
        """That happens where a constant meets a variable."""
        text = "a number here is too large for float32, and counts as infinite. Write inf, or use --float64."
        warnings.warn(f"{self.place}, column {column + 1}: {text}", InputWarning, 2)

    def _error(self, message: str, column: int) -> InputError:
        stop = "" if message.endswith((".", "?")) else "."
        return InputError(f"{self.place}, column {column + 1}: {message}{stop}{point_at(self.text, column)}")


def _arguments(step: Instruction, values: list[Any]) -> tuple[list[Any], dict[str, Any]]:
    """The arrays, and the options, whether those were given by place or by name."""
    if step.value in OPERATORS:
        return values, dict(step.options)
    function = FUNCTIONS[step.value]
    count = int(min(len(values), function.most))
    options = [*zip(function.options, values[count:], strict=False), *step.options]
    return values[:count], {name: whole(name, value) for name, value in options}


def _apply(compute: Callable[..., Any], args: list[Any], options: dict[str, Any]) -> Any:
    """Use NumPy on constants, so that JAX neither starts nor compiles for them."""
    if not all(isinstance(arg, float | np.ndarray) for arg in args):
        import jax.numpy as jnp

        from jaxbdsde.jax_tools.settings import own_settings

        with own_settings():  # Formulas broadcast and promote as NumPy does.
            return compute(jnp, *args, **options)
    with np.errstate(all="raise", under="ignore"):
        result = compute(np, *args, **options)
    if np.size(result) == 0:
        raise ValueError("the result is empty")
    return float(result) if np.ndim(result) == 0 else result


def _spelt_out(name: str) -> str:
    """The name with Latin for its Greek letters, so that a formula may write either."""

    def spell(char: str) -> str:
        words = unicodedata.name(char, "").replace("LAMDA", "LAMBDA").split()
        if len(words) != 4 or words[0] != "GREEK":
            return char
        return words[3].capitalize() if char.isupper() else words[3].lower()

    return name if name.isascii() else "".join(map(spell, normal_name(name)))


def _resolve(step: Instruction, variables: Collection[str], params: Collection[str]) -> Instruction:
    """Check a step's name or call, and give a name the spelling that its value is kept under."""
    if step.kind == "apply" and step.value not in OPERATORS:
        _check_call(step, [*variables, *params])
    name = step.value
    if step.kind != "name" or name in variables or name in params:
        return step
    for spelling in (normal_name, _spelt_out):
        for param in params:
            if spelling(param) == spelling(name):
                return step._replace(value=param)
    if _spelt_out(name) in CONSTANTS:
        return Instruction("constant", CONSTANTS[_spelt_out(name)], step.column)
    if name in VARIABLES:
        allowed = f"{', '.join(variables)} and the params" if variables else "the params"
        raise FormulaError(f"'{name}' cannot be used here: this may depend only on {allowed}", step.column)
    if name in FUNCTIONS:
        raise FormulaError(f"'{name}' is a function: write {name}(...)", step.column)
    if name[0] in variables and name[1:].lstrip("_").isdecimal():
        hint = f"Components are written {name[0]}[0], {name[0]}[1], ..."
    elif name == "modes" and "x" in variables:
        hint = "For the modes of a noise, give noise.modes, their number."
    elif match := nearest(name, [*params, *variables, "pi", "inf"]):
        hint = f"Did you mean '{match}'?"
    else:
        hint = "Give it a value under [params]."
    raise FormulaError(f"unknown name '{shorten(name)}'. {hint}", step.column)


def _check_call(step: Instruction, names: Collection[str]) -> None:
    name = step.value
    if name not in FUNCTIONS:
        if name in names:
            raise FormulaError(f"'{name}' is not a function: write a product as {name} * (...)", step.column)
        raise FormulaError(f"unknown function '{shorten(name)}'. {suggest(name, FUNCTIONS)}", step.column)
    function = FUNCTIONS[name]
    most = function.most + len(function.options)
    if not function.fewest <= step.arity <= most:
        more = "" if most == function.fewest else " or more" if most == math.inf else f" to {most}"
        count = f"{function.fewest}{more}"
        raise FormulaError(
            f"{name} takes {count} argument{'s' * (count != '1')}, not {step.arity}", step.column
        )
    by_place = function.options[: int(max(step.arity - function.most, 0))]
    for option, _ in step.options:
        if option not in function.options:
            known = f": it takes {' and '.join(function.options)}" if function.options else ""
            raise FormulaError(f"{name} takes no {shorten(option)}{known}", step.column)
        if option in by_place:
            raise FormulaError(f"{option} is given twice", step.column)
