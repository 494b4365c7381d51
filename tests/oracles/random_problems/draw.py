"""The parts that the families of random problems are made of."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxbdsde as bd

_FINER = 64  # The answer comes from a path of W with so many increments in each of the solver's.


class Known(NamedTuple):
    problem: bd.Problem
    x0: np.ndarray
    steps: int
    y0: np.ndarray
    dw: np.ndarray | None = None
    z0: np.ndarray | None = None


class Schedule(NamedTuple):
    """A function of time that is constant between its edges."""

    edges: np.ndarray
    values: np.ndarray

    def __call__(self, t):
        if len(self.values) == 1:
            return self.values[0]
        return self.values[0] + jnp.sum(jnp.where(t > self.edges[1:-1], jnp.diff(self.values), 0))

    def integral(self, t, power=1):
        """From 0 to t, in NumPy."""
        return np.interp(t, self.edges, np.cumsum([0, *(np.diff(self.edges) * self.values**power)]))


class Draw:
    def __init__(self, rng, d):
        self.rng, self.d, self.horizon = rng, d, float(np.exp(rng.uniform(np.log(0.25), np.log(3))))

    def between(self, low, high, size=None):
        return self.rng.uniform(low, high, size)

    def scale(self, low, high, size=None):
        """Uniform in the logarithm."""
        return np.exp(self.rng.uniform(np.log(low), np.log(high), size))

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def one_of(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def direction(self):
        vector = self.rng.standard_normal(self.d)
        return vector / np.linalg.norm(vector)

    def steps(self):
        return self.one_of(25, 50, 100, 100, 200)

    def correlation(self):
        """A lower triangle whose rows have length one."""
        root = np.eye(self.d) + np.tril(self.between(-1, 1, (self.d, self.d)), -1)
        return root / np.linalg.norm(root, axis=1, keepdims=True)

    def schedule(self, probability, power=1):
        """One; or with this probability, jumps or a short pulse. Its `power` has a mean of about one."""
        if not self.chance(probability):
            return Schedule(np.array([0, self.horizon]), np.ones(1))
        if self.chance(0.5):
            inner, values = np.sort(self.between(0, 1, 4)), self.scale(0.2, 2.5, 5)
        else:
            width, start = self.scale(1.2e-3, 0.03), self.between(0.02, 0.95)
            inner, values = (
                np.array([start, start + width]),
                np.array([0.7, self.between(0.1, 0.6) / width, 0.7]),
            )
        return Schedule(self.horizon * np.array([0, *inner, 1]), values ** (1 / power))

    def path(self, noises=1):
        """The increments that the solver gets, finer ones, and the times at the edges of those."""
        steps = self.one_of(64, 125, 160, 320)
        fine = self.rng.standard_normal((steps * _FINER, noises)) * np.sqrt(self.horizon / (steps * _FINER))
        return fine.reshape(steps, _FINER, noises).sum(1), fine, np.linspace(0, self.horizon, len(fine) + 1)

    def linear(self, x0, y0, params, **keywords):
        """A problem without f and g and with zero boundary data, perhaps given a rate and a noise in y."""
        params |= {"rate": self.between(-1, 1.5) / self.horizon, "when": self.schedule(0.3)}
        if self.chance(0.6):
            keywords["driver"] = lambda t, x, y, z, p: -p["rate"] * p["when"](t) * y
            y0 *= np.exp(-params["rate"] * params["when"].integral(self.horizon))
        steps, dw = self.steps(), None
        if self.chance(0.25):
            (dw, fine, times), c = self.path(), self.between(0.2, 1.5) / self.horizon**0.5
            params |= {"c": c, "loud": self.schedule(0.3, 2)}
            keywords["noise"] = lambda t, x, y, z, p: p["c"] * p["loud"](t) * y
            means = c * np.diff(params["loud"].integral(times)) / times[1]
            y0, steps, dw = y0 * np.exp(means @ fine[:, 0] - means @ means * times[1] / 2), len(dw), dw[:, 0]
        return Known(bd.Problem(horizon=self.horizon, params=params, **keywords), x0, steps, y0, dw)
