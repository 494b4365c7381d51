"""Why a solve failed, and what it warns of."""

import enum
import warnings
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxbdsde.errors import InputFault, SolveError, SolveWarning
from jaxbdsde.jax_tools.module import register_for_export
from jaxbdsde.model import checks


class Failure(enum.IntEnum):
    NONE = 0
    BACKWARD = 1
    FORWARD = 2
    INPUT = 3
    BELOW_OBSTACLE = 4
    CLOSED_DOMAIN = 5
    BEYOND_A_WALL = 6
    NO_STEADY_STATE = 7


class WarningFlag(enum.IntFlag):
    STRONG_NOISE = enum.auto()
    DRIVER_STEP = enum.auto()
    DRIFT_STEP = enum.auto()
    DOMAIN_STEP = enum.auto()
    DEGENERATE = enum.auto()
    FEW_PATHS = enum.auto()
    POOR_BASIS = enum.auto()
    COARSE_NOISE = enum.auto()
    BUDGET = enum.auto()
    ROUNDING = enum.auto()
    FINEST = enum.auto()
    LARGE_ERROR = enum.auto()  # Of a cause that is not known.
    ERROR_OF_STEPS = enum.auto()
    ERROR_OF_NOISE = enum.auto()
    ERROR_OF_BASIS = enum.auto()
    ERROR_OF_REGION = enum.auto()
    ERROR_OF_SAMPLING = enum.auto()
    ERROR_OF_ROUNDING = enum.auto()
    ERROR_OF_RARITY = enum.auto()


LARGE_ERROR = 0.01  # The share of an answer from which its error is worth a warning.
ANY_LARGE_STEP = WarningFlag.DRIVER_STEP | WarningFlag.DRIFT_STEP | WarningFlag.DOMAIN_STEP
ANY_LARGE_ERROR = sum(bit for bit in WarningFlag if bit >= WarningFlag.LARGE_ERROR)

_LARGE = "`error` is above 1% of the answer"
_FAILURES = {
    Failure.BACKWARD: "a non-finite value of Y or Z arose at step {step}: check that the terminal, boundary, "
    "driver and noise functions are finite wherever paths go, or take more steps",
    Failure.FORWARD: "a non-finite value of X arose at step {step}: check that the drift and the diffusion "
    "are finite at x0 and wherever paths go, or take more steps",
    Failure.INPUT: "invalid input: the horizon must be positive or zero, a radius positive, `lower` below "
    "`upper`, and x0 and dw finite. An infinite horizon cannot be a traced value",
    Failure.BELOW_OBSTACLE: "the terminal (or initial) data lie below the obstacle: take the larger of the "
    "two as those data, or leave that time out of `exercise_times`",
    Failure.CLOSED_DOMAIN: "a barrier that moves closes the domain before the horizon: `lower` must stay "
    "below `upper`, a radius positive, and a level set must not vanish",
    Failure.BEYOND_A_WALL: "x0 lies beyond a reflecting face of the domain, where X cannot be",
    Failure.NO_STEADY_STATE: "with an infinite horizon, the problem has no finite solution that is stable: "
    "the driver or the flux makes Y grow faster than exits bring it down, or X need not exit",
}
_WARNINGS = {
    WarningFlag.STRONG_NOISE: "the noise g is too strong in z (alpha = |dg/dz|^2 >= 1): the SPDE is not "
    "parabolic, and the scheme need not converge",
    WarningFlag.DRIVER_STEP: "the time step is too large for the driver f or the noise g: take more steps",
    WarningFlag.DRIFT_STEP: "the time step is too large for the drift or the diffusion: take more steps",
    WarningFlag.DOMAIN_STEP: "the time step is too large for the domain, which paths cross in a few steps: "
    "take more steps",
    WarningFlag.DEGENERATE: "the diffusion is degenerate across the boundary, where the drift carries paths "
    "out or holds them off: exits are known only to one step, so the true error may exceed `error`, and "
    "derivatives are unreliable; take more steps",
    WarningFlag.FEW_PATHS: "too few paths for the basis: take more paths or a smaller basis",
    WarningFlag.POOR_BASIS: "the basis is too poor for this solution, so the true error may exceed `error`, "
    "and z and derivatives may be off: take a richer basis or more paths",
    WarningFlag.COARSE_NOISE: "the tolerance was not reached: the noise path is too coarse; "
    "give `dw` on a finer grid",
    WarningFlag.BUDGET: "the tolerance was not reached within the budget: "
    "raise `max_seconds` or the tolerance",
    WarningFlag.ROUNDING: "so many knots lose digits to rounding: take fewer, or float64",
    WarningFlag.FINEST: "the tolerance was not reached on the finest mesh that is of use: raise the "
    "tolerance, or take float64. If `error` is nearly as large as the answer, the solution may blow up",
    WarningFlag.LARGE_ERROR: f"{_LARGE}: take more steps (with noise, of a finer `dw`) or more knots. "
    "Outside `jit` and `vmap`, a solve refines its own mesh, and says which",
    WarningFlag.ERROR_OF_STEPS: f"{_LARGE}, since the time step is too large for the driver, the noise or "
    "X: take more steps",
    WarningFlag.ERROR_OF_NOISE: f"{_LARGE}, since the time step is too large for the driver or the noise: "
    "take more steps. If the noise path is too coarse for that, give `dw` on a finer grid",
    WarningFlag.ERROR_OF_BASIS: f"{_LARGE}, since the basis is too poor: take a richer one, such as "
    "`Splines` with more knots than `settings.basis` shows. Along paths, take more paths, or `Features` "
    "of your own",
    WarningFlag.ERROR_OF_REGION: f"{_LARGE}, which is decided where X hardly ever goes: take a `Box` "
    "around the part that matters as the domain, and more knots",
    WarningFlag.ERROR_OF_SAMPLING: f"{_LARGE}, from sampling: take more paths or more runs",
    WarningFlag.ERROR_OF_ROUNDING: f"{_LARGE}, which is so small beside the data that rounding spoils it: "
    "take float64",
    WarningFlag.ERROR_OF_RARITY: "`error` is not known, since every path was paid the same: the answer may "
    "be decided where none of them went. Take more paths, or up to three dimensions the mesh",
}


class Status(eqx.Module):
    """The outcome of a solve.

    Attributes:
        code: 0 for success; otherwise the values are NaN and `message` says why.
        step: The time step at which a failure arose, or -1.
        concerns: One bit for each of the `warnings`.
    """

    _failure_texts: ClassVar[dict[Any, str]] = _FAILURES
    _warning_texts: ClassVar[dict[Any, str]] = _WARNINGS

    code: Int[Array, ""]
    step: Int[Array, ""]
    concerns: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the solve succeeded, with or without warnings."""
        return self.code == 0

    @property
    def warnings(self) -> tuple[str, ...]:
        """The assumptions that this solve, or any of a batch of them, broke."""
        bits = int(np.bitwise_or.reduce(np.ravel(self.concerns)))
        return tuple(text for bit, text in self._warning_texts.items() if bits & bit)

    @property
    def message(self) -> str:
        """The first failure, if there is one, and the warnings, in words."""
        outcomes = zip(np.ravel(self.code), np.ravel(self.step), strict=True)
        failures = [self._failure_texts[int(code)].format(step=step) for code, step in outcomes if code]
        return "; ".join([failures[0] if failures else "ok", *(f"warning: {text}" for text in self.warnings)])

    def __int__(self) -> int:
        return int(self.code)

    def __str__(self) -> str:
        return "traced" if checks.concrete(self.code) is None else self.message

    def __repr__(self) -> str:
        return f"Status({self})"


register_for_export(Status)


def flag(bit: enum.IntFlag, raised: Any) -> Int[Array, ""]:
    """The bit if `raised` holds anywhere, else 0."""
    return jnp.where(jnp.any(raised), int(bit), 0).astype(jnp.int32)


def without(status: Status, flags: int) -> Status:
    """With these warnings taken off. It works on the host, where it needs no compilation."""
    return Status(status.code, status.step, np.asarray(status.concerns) & np.int32(~int(flags)))  # type: ignore[arg-type]


def failed_at(failure: Failure, bad: Bool[Array, " steps"], flags: Any = 0) -> Status:
    """The status of a pass that was non-finite at the steps `bad`. A backward pass meets the last first."""
    step = len(bad) - 1 - jnp.argmax(bad[::-1]) if failure == Failure.BACKWARD else jnp.argmax(bad)
    fields = jnp.where(bad.any(), int(failure), 0), jnp.where(bad.any(), step, -1), jnp.asarray(flags)
    return Status(*(field.astype(jnp.int32) for field in fields))


def merge(*statuses: Status) -> Status:
    """The most basic failure and all the warnings of several statuses, or of batches of them."""
    code, step, flags = jax.tree.leaves(jax.tree.map(lambda *a: jnp.concatenate(a, axis=None), *statuses))
    worst = jnp.max(code)
    bits = jax.lax.reduce(flags, np.int32(0), jax.lax.bitwise_or, (0,))
    return Status(worst, jnp.max(jnp.where(code == worst, step, -1)), bits)


def raise_or_warn(status: Status, throw: bool) -> None:
    """Raise a failure and emit the warnings, unless the status is being traced."""
    code, concerns = checks.concrete(status.code), checks.concrete(status.concerns)
    if code is None or concerns is None or not (code.any() or concerns.any()):
        return
    if throw and code.any():
        raise (InputFault if code.max() > Failure.INPUT else SolveError)(status.message)
    for text in status.warnings:
        warnings.warn(text, SolveWarning, stacklevel=4)
