"""Checks of arguments, with errors that name the argument and what was expected."""

import numbers
import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbdsde.jax_tools.sharding import from_the_mesh


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None if it is being traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return np.asarray(value)


def values(tree: Any) -> Any:
    """The values as NumPy's, without any tangents; or None if one is not known yet."""
    leaves, structure = jax.tree.flatten(tree)
    found = [a.to_concrete_value() if isinstance(a, jax.core.Tracer) else a for a in leaves]
    return None if any(a is None for a in found) else jax.tree.unflatten(structure, map(np.asarray, found))


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number of at least `least`."""
    expected = "a positive integer" if least == 1 else f"an integer of at least {least}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be {expected}, got {value!r}")
    if value < least:
        raise ValueError(f"`{name}` must be {expected}, got {value}")
    return int(value)


def boolean(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"`{name}` must be True or False, got {value!r}")
    return value


def real(name: str, value: Any, *, infinite: bool = False, read: Any = True) -> Any:
    """A real number or array without NaN where it is `read`. Concrete values stay so, even under `jit`."""
    if isinstance(value, list | tuple):
        try:
            value = jnp.asarray(value) if concrete(value) is None else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{name}` must be a number or a rectangular array of numbers") from error
    numeric = isinstance(value, numbers.Real | np.ndarray | jax.Array)
    if not numeric or not any(jnp.issubdtype(_dtype(value), kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"`{name}` must be a real number or an array of them, got {reprlib.repr(value)}")
    known = concrete(value)
    if known is not None and read is not False:
        wrong = (np.isnan(known) if infinite else ~np.isfinite(known)) & read
        if wrong.any():
            raise ValueError(
                f"`{name}` must {'not hold NaN' if infinite else 'be finite'}, {_first(known, wrong)}"
            )
    return float(value) if isinstance(value, int) else value


def _first(values: np.ndarray, wrong: np.ndarray) -> str:
    """An array may be too long to show."""
    if values.size <= 4:
        return f"got {values}"
    index, others = np.argwhere(wrong)[0], int(wrong.sum()) - 1
    return f"got {values[tuple(index)]} at index {index.tolist()}" + f", and {others} more" * bool(others)


def increments(name: str, value: Any, read: Any = True) -> Any:
    """An array with a row for each step of a path, which is finite where it is `read`."""
    value = real(name, value, read=read)
    if np.ndim(value) not in (1, 2) or 0 in value.shape:
        raise ValueError(f"`{name}` must have shape (n,) or (n, l), got {np.shape(value)}")
    return value


def times(name: str, value: Any) -> Any:
    """One finite number, or a list of any length."""
    value = real(name, list(value) if isinstance(value, range) else value)
    if np.ndim(value) > 1:
        raise ValueError(f"`{name}` must be a list of times, got shape {np.shape(value)}")
    return value


def positive(name: str, value: Any) -> Any:
    """A finite scalar above zero."""
    value = real(name, value)
    known = concrete(value)
    if np.ndim(value) != 0 or (known is not None and known <= 0):
        raise ValueError(f"`{name}` must be one positive number, got {value}")
    return value


def tolerances(rtol: Any, atol: Any) -> None:
    if np.ndim(real("rtol", rtol)) or np.ndim(real("atol", atol)) or min(rtol, atol) < 0 or rtol == atol == 0:
        raise ValueError(f"`rtol` and `atol` must not be negative or both zero, got {rtol} and {atol}")


def duration(name: str, value: Any) -> Any:
    """A finite scalar that is not negative."""
    known = concrete(value := real(name, value))
    if np.ndim(value) != 0 or (known is not None and known < 0):
        raise ValueError(f"`{name}` must be one positive number or zero, got {value}")
    return value


def horizon(value: Any) -> Any:
    """A duration, or infinity."""
    return np.inf if is_endless(value) else duration("horizon", value)


def is_endless(horizon: Any) -> bool:
    known = concrete(horizon)
    return known is not None and known.shape == () and known.dtype.kind == "f" and bool(known == np.inf)


def dates(name: str, value: Any, horizon: Any) -> Any:
    """At least one time, and none outside the horizon but by rounding."""
    known, end = concrete(value := times(name, value)), concrete(horizon)
    if np.size(value) == 0:
        raise ValueError(f"`{name}` must hold at least one time")
    if known is not None and end is not None and end > 0 and np.abs(known / end - 0.5).max() > 0.5 + 1e-6:
        raise ValueError(
            f"`{name}` must lie between 0 and the horizon, {end:g}, got times from {known.min():g} to "
            f"{known.max():g}"
        )
    return value


def ordered(lower: Any, upper: Any) -> None:
    """Bounds that broadcast together, with `lower` below `upper`."""
    shapes = np.shape(lower), np.shape(upper)
    sizes = {shape for shape in shapes if shape not in ((), (1,))}
    if len(sizes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise ValueError(f"`lower` and `upper` must be scalars or vectors of one length, got shapes {shapes}")
    low, high = concrete(lower), concrete(upper)
    if low is not None and high is not None and (low >= high).any():
        raise ValueError(f"`lower` must be below `upper` in every coordinate, got {low} and {high}")


def fits(name: str, value: Any, dimension: int) -> None:
    """A scalar, or one number for each coordinate of x."""
    if np.shape(value) not in ((), (1,), (dimension,)):
        raise ValueError(
            f"`{name}` must be a scalar or have x's {dimension} coordinate(s), got shape {np.shape(value)}"
        )


def function(name: str, value: Any, signature: str) -> Any:
    """Something that can be called."""
    if not callable(value):
        raise TypeError(f"`{name}` must be a function of ({signature}), got {value!r}")
    return value


def random_key(key: Any) -> jax.Array:
    """The two words of a threefry key, from one JAX key of any generator, typed or from `PRNGKey`."""
    if getattr(key, "dtype", None) == np.uint32 and np.shape(key) == (2,):
        return from_the_mesh(key)  # type: ignore[no-any-return]
    if getattr(key, "dtype", None) == np.uint32 and np.shape(key) == (4,):
        key = jax.random.wrap_key_data(key, impl="rbg")
    if not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0):
        raise TypeError(f"`key` must be one JAX key, such as jax.random.key(0), got {key!r}")
    if str(jax.random.key_impl(key)) == "threefry2x32":
        return random_key(jax.random.key_data(key))
    return random_key(jax.random.bits(key, (2,), jnp.uint32))


def _dtype(value: Any) -> Any:
    return value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
