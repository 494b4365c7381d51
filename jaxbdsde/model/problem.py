"""The equation as users state it."""

from typing import Any, Required, TypedDict, Unpack

import equinox as eqx

from jaxbdsde.model import checks
from jaxbdsde.model.domains import Domain
from jaxbdsde.typing import (
    Boundary,
    Diffusion,
    Drift,
    Driver,
    Noise,
    Numbers,
    Params,
    ScalarLike,
    Terminal,
    TimesLike,
)


class _ForwardKeywords(TypedDict, total=False):
    horizon: Required[ScalarLike]
    diffusion: Required[Diffusion]
    drift: Drift | None
    driver: Driver | None
    noise: Noise | None
    boundary: Boundary | None
    domain: Domain | None
    params: Params
    jump_times: TimesLike | None


class Problem(eqx.Module):
    """A BDSDE stopped at the exit of a domain, or the SPDE `du + (L u + f) dt + g dW = 0` that it solves.

    Every function is written for one point and takes `params` as its last argument, `p`.

    Args:
        horizon: The final time T. At 0 the solution is the terminal function.
        diffusion: `sigma(t, x, p)`. A scalar or x's shape is diagonal; `(d, m)` is a full matrix.
        terminal: `Phi(x, p)` at the horizon. Its shape, `()` or `(k,)`, is that of y.
        drift: `b(t, x, p)`; zero by default.
        driver: `f(t, x, y, z, p)`; zero by default.
        noise: `g(t, x, y, z, p)`, of shape `y.shape + W.shape`; none by default.
        boundary: `Phi(t, x, p)` on the boundary; `terminal(x, p)` by default.
        domain: A `Box`, `Ball` or `LevelSet`, or some joined by `&`, `|` and `-`; the whole space by default.
        params: Any pytree.
        jump_times: Times at which the functions jump. The default method also looks for jumps itself, but
            can miss an event that is shorter than a thousandth of the horizon.
        forward_time: Whether time runs from the data to the answer; `Problem.forward` sets it.
    """

    horizon: Numbers
    diffusion: Diffusion
    terminal: Terminal
    drift: Drift | None
    driver: Driver | None
    noise: Noise | None
    boundary: Boundary | None
    domain: Domain | None
    params: Params
    jump_times: Numbers | None
    forward_time: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        horizon: ScalarLike,
        diffusion: Diffusion,
        terminal: Terminal,
        drift: Drift | None = None,
        driver: Driver | None = None,
        noise: Noise | None = None,
        boundary: Boundary | None = None,
        domain: Domain | None = None,
        params: Params = None,
        jump_times: TimesLike | None = None,
        forward_time: bool = False,
    ) -> None:
        if domain is not None and not isinstance(domain, Domain):
            raise TypeError(f"`domain` must be a Box, Ball or LevelSet, or be made of them, got {domain!r}")
        self.horizon = checks.duration("horizon", horizon)
        self.diffusion = checks.function("diffusion", diffusion, "t, x, p")
        self.terminal = checks.function("initial" if forward_time else "terminal", terminal, "x, p")
        self.drift = _optional("drift", drift, "t, x, p")
        self.driver = _optional("driver", driver, "t, x, y, z, p")
        self.noise = _optional("noise", noise, "t, x, y, z, p")
        self.boundary = _optional("boundary", boundary, "t, x, p")
        self.domain = domain
        self.params = params
        self.jump_times = None if jump_times is None else checks.times("jump_times", jump_times)
        self.forward_time = forward_time

    @classmethod
    def forward(cls, *, initial: Terminal, **keywords: Unpack[_ForwardKeywords]) -> "Problem":
        """The Ito equation `du = (L u + f) dt + g dW` with `u(0, x) = initial(x, p)`.

        The other keywords are those of `Problem`. The functions, `dw` and every result are in forward
        time, and `y0` is `u(horizon, x0)`.
        """
        if "terminal" in keywords:
            raise TypeError("`Problem.forward` takes `initial` in place of `terminal`")
        return cls(terminal=initial, forward_time=True, **keywords)


def _optional(name: str, value: Any, signature: str) -> Any:
    return None if value is None else checks.function(name, value, signature)
