"""All that a formula can do: its operators and functions, on NumPy or on JAX arrays."""

import functools
import importlib
import itertools
import math
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxbdsde.cli import limits

_MOST_DIFFERENCES = 8  # Each makes an array, which the limit on the elements counts only once.


def _broadcast_size(*args: Any, **options: Any) -> int:
    shapes = [np.shape(arg) for arg in args]
    try:
        return math.prod(functools.reduce(np.broadcast_shapes, shapes))
    except ValueError:
        raise ValueError(f"the shapes {' and '.join(map(str, shapes))} do not match") from None


class Operation(NamedTuple):
    """`compute(xp, *args)`, where `xp` is `numpy` or `jax.numpy`."""

    compute: Callable[..., Any]
    fewest: int = 1
    most: float = 1
    # A bound on the elements of the result, which is known before it is computed.
    size: Callable[..., int] = _broadcast_size
    # NumPy's optional arguments that are whole numbers, in its order. They may follow the `most` others.
    options: tuple[str, ...] = ()


def _same(name: str, arity: int = 1, **fields: Any) -> Operation:
    """The function of this name in NumPy and JAX."""

    def compute(xp: ModuleType, *args: Any, **options: Any) -> Any:
        return operator.attrgetter(name)(xp)(*args, **options)

    return Operation(compute, arity, arity, **fields)


def _special(name: str) -> Operation:
    def compute(xp: ModuleType, value: Any) -> Any:
        module = importlib.import_module("scipy.special" if xp is np else "jax.scipy.special")
        return getattr(module, name)(value)

    return Operation(compute)


def _indicator(xp: ModuleType, condition: Any) -> Any:
    # Truth values are the numbers 1 and 0: on booleans, + would be "or".
    return xp.where(condition, 1.0, 0.0)


_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_RELATIONS |= {"==": operator.eq, "!=": operator.ne}


def _compare(xp: ModuleType, *args: Any, relations: tuple[str, ...]) -> Any:
    pairs = zip(relations, itertools.pairwise(args), strict=True)
    return _indicator(xp, functools.reduce(operator.and_, (_RELATIONS[name](*pair) for name, pair in pairs)))


def _power(xp: ModuleType, base: Any, exponent: Any) -> Any:
    # A whole power is a product, which is faster and has a derivative at every base.
    if xp is not np and isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        return base ** int(exponent)
    return xp.power(base, exponent)


def _extreme(of_one: str, of_two: str) -> Operation:
    """`max(x)` is the largest component, and `max(a, b, ...)` is taken element by element."""

    def compute(xp: ModuleType, *args: Any, axis: int | None = None) -> Any:
        if len(args) == 1:
            return getattr(xp, of_one)(args[0], axis=axis)
        if axis is not None:
            raise ValueError("axis= goes with a single argument")
        return functools.reduce(getattr(xp, of_two), args)

    return Operation(compute, 1, math.inf, options=("axis",))


def _norm(xp: ModuleType, value: Any, ord: float = 2, axis: int | None = None) -> Any:
    """Of a vector. A matrix counts as one long vector, unless it has an `axis`."""
    if ord != 2:
        if ord < 1 or (np.ndim(value) > 1 and axis is None):
            raise ValueError("this needs an order of 1 or more, and for a matrix an axis")
        return xp.linalg.norm(xp.atleast_1d(value), ord, axis)
    square = xp.sum(xp.square(value), axis=axis)
    # The inner `where` keeps the derivative finite at zero.
    return xp.where(square == 0, 0.0, xp.sqrt(xp.where(square == 0, 1.0, square)))


def _diff(xp: ModuleType, value: Any, n: int = 1, axis: int = -1) -> Any:
    if n > _MOST_DIFFERENCES:
        raise ValueError(f"n must be at most {_MOST_DIFFERENCES}")
    return xp.diff(value, n, axis)


def _stack(xp: ModuleType, *items: Any) -> Any:
    shapes = {np.shape(item) for item in items} - {()}
    if len(shapes) > 1:
        raise ValueError(f"the items of this list differ in shape: {' and '.join(map(str, sorted(shapes)))}")
    shape = shapes.pop() if shapes else ()
    return xp.stack([xp.broadcast_to(item, shape) for item in items])


def _index(xp: ModuleType, value: Any, index: tuple[int | slice, ...]) -> Any:
    shape = np.shape(value)
    if len(index) > len(shape):
        raise ValueError(f"too many indices for shape {shape}" if shape else "a scalar cannot be indexed")
    for entry, length in zip(index, shape, strict=False):
        # JAX would take the nearest element and say nothing.
        if isinstance(entry, int) and not -length <= entry < length:
            raise ValueError(f"index {entry} is out of range: indices run from 0 to {length - 1}")
    return value[index]


def whole(name: str, value: Any) -> Any:
    """The value of an option."""
    if name == "ord" and isinstance(value, float):
        return value
    if not (isinstance(value, int | float) and float(value).is_integer() and abs(value) <= limits.DIMENSION):
        raise ValueError(f"{name} must be a whole number of at most {limits.DIMENSION:,}, written out")
    return int(value)


def _count(value: Any) -> int:
    if not (isinstance(value, int | float) and float(value).is_integer() and 1 <= value <= limits.DIMENSION):
        raise ValueError(f"a length must be a whole number from 1 to {limits.DIMENSION:,}, written out")
    return int(value)


def _shape(lengths: Any) -> tuple[int, ...]:
    listed = isinstance(lengths, np.ndarray) and lengths.ndim == 1 and len(lengths) <= 4
    return tuple(map(_count, lengths.tolist() if listed else [lengths]))


def _filled(value: float) -> Operation:
    return Operation(
        lambda xp, shape: np.full(_shape(shape), value), size=lambda shape: math.prod(_shape(shape))
    )


def _range(*ends: Any) -> tuple[float, float, int]:
    """The start, the step and the length of `arange`. Rounding cannot add the stop, as it can in NumPy."""
    if not all(isinstance(end, float) and math.isfinite(end) for end in ends):
        raise ValueError("these set a length, so they must be finite numbers, written out; or use linspace")
    start, stop, step = (0.0, *ends, 1.0) if len(ends) == 1 else (*ends, 1.0)[:3]
    if step == 0 or not 0 < (stop - start) / step * (1 - 1e-12) <= limits.DIMENSION:
        raise ValueError(f"a range must hold from 1 to {limits.DIMENSION:,} numbers")
    return start, step, math.ceil((stop - start) / step * (1 - 1e-12))


def _arange(xp: ModuleType, *ends: float) -> np.ndarray:
    start, step, count = _range(*ends)
    return start + step * np.arange(count, dtype=float)


def _linspace(xp: ModuleType, start: Any, stop: Any, num: int = 50, endpoint: int = 1) -> Any:
    return xp.linspace(start, stop, _count(num), bool(endpoint))


def _interp(xp: ModuleType, x: Any, places: Any, values: Any, *beyond: Any) -> Any:
    """Either library would read places that are out of order, and say nothing."""
    if np.ndim(places) != 1 or np.shape(places) != np.shape(values):
        raise ValueError("the places and the values must be lists of one length")
    rises = (np if isinstance(places, np.ndarray) else xp).all(places[1:] >= places[:-1])
    if isinstance(places, np.ndarray) and not rises:
        raise ValueError("the places must be in rising order")
    return xp.where(rises, xp.interp(x, places, values, *beyond), np.nan)


def _product_size(a: Any, b: Any) -> int:
    return math.prod(np.shape(a)[:-1]) * math.prod(np.shape(b)[:-2] + np.shape(b)[1:][-1:])


_ELEMENTWISE = """abs sign sqrt cbrt square exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos
    arctan sinh cosh tanh arcsinh arccosh arctanh sinc floor ceil negative zeros_like ones_like"""
_OF_TWO = "maximum minimum arctan2 hypot mod heaviside logaddexp"
_ALONG_AN_AXIS = "sum prod mean cumsum cumprod sort flip"

FUNCTIONS: dict[str, Operation] = {
    **{name: _same(name) for name in _ELEMENTWISE.split()},
    **{name: _same(name, 2) for name in _OF_TWO.split()},
    **{name: _same(name, options=("axis",)) for name in _ALONG_AN_AXIS.split()},
    **{name: _same(name, options=("axis", "ddof")) for name in ("std", "var")},
    **{f"a{name}": _same(f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "round": _same("round", options=("decimals",)),
    "trace": _same("trace", options=("offset",)),
    "transpose": _same("transpose"),
    "diff": Operation(_diff, options=("n", "axis")),
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "arange": Operation(_arange, 1, 3, size=lambda *ends: _range(*ends)[2]),
    "linspace": Operation(
        _linspace, 2, 2, lambda a, b, num=50, **_: _broadcast_size(a, b) * _count(num), ("num", "endpoint")
    ),
    "interp": Operation(_interp, 3, 5, size=lambda x, places, *_: np.size(x) + np.size(places)),
    "ln": _same("log"),
    "atan2": _same("arctan2", 2),
    "power": Operation(_power, 2, 2),
    "pow": Operation(_power, 2, 2),
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "normcdf": _special("ndtr"),
    "sigmoid": _special("expit"),
    "max": _extreme("max", "maximum"),
    "min": _extreme("min", "minimum"),
    "clip": _same("clip", 3),
    "where": Operation(lambda xp, condition, a, b: xp.where(condition != 0, a, b), 3, 3),
    "all": Operation(lambda xp, a, axis=None: _indicator(xp, xp.all(a != 0, axis=axis)), options=("axis",)),
    "any": Operation(lambda xp, a, axis=None: _indicator(xp, xp.any(a != 0, axis=axis)), options=("axis",)),
    "norm": Operation(_norm, options=("ord", "axis")),
    "len": Operation(lambda xp, a: float(len(xp.atleast_1d(a)))),
    "array": Operation(lambda xp, a: a),
    "dot": _same("dot", 2, size=lambda a, b: max(_product_size(a, b), np.size(a), np.size(b))),
    "outer": _same("outer", 2, size=lambda a, b: np.size(a) * np.size(b)),
    "diag": _same(
        "diag",
        size=lambda a, k=0: (np.size(a) + abs(k)) ** 2 if np.ndim(a) == 1 else np.size(a),
        options=("k",),
    ),
    "cholesky": _same("linalg.cholesky"),
    "eye": Operation(
        lambda xp, n, M=None, k=0: np.eye(_count(n), _count(n if M is None else M), k),
        size=lambda n, M=None, k=0: _count(n) * _count(n if M is None else M),
        options=("M", "k"),
    ),
}

OPERATORS: dict[str, Operation] = {
    "+": _same("add", 2),
    "-": _same("subtract", 2),
    "*": _same("multiply", 2),
    "/": _same("divide", 2),
    "//": _same("floor_divide", 2),
    "%": _same("mod", 2),
    "@": _same("matmul", 2, size=_product_size),
    "^": Operation(_power, 2, 2),
    "and": Operation(lambda xp, a, b: _indicator(xp, (a != 0) & (b != 0)), 2, 2),
    "or": Operation(lambda xp, a, b: _indicator(xp, (a != 0) | (b != 0)), 2, 2),
    "not": Operation(lambda xp, a: _indicator(xp, a == 0)),
    "<compare>": Operation(_compare, 2, math.inf),
    "<list>": Operation(_stack, 1, math.inf, size=lambda *items: len(items) * max(map(np.size, items))),
    "<index>": Operation(_index, size=lambda value, index: 1),
}
