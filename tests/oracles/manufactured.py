"""Problems made to have a given solution: the driver takes up what the generator leaves of it."""

import jax
import jax.numpy as jnp

import jaxbdsde as bd


def with_solution(
    u, *, horizon, drift, diffusion, domain=None, params=None, reaction=lambda y, z, p: -jnp.tanh(y)
):
    """`u(t, x, p)` is a scalar, x a vector, and `diffusion` gives a matrix. f is `reaction` plus a source."""

    def driver(t, x, y, z, p):
        sigma, (u_t, u_x) = diffusion(t, x, p), jax.grad(u, (0, 1))(t, x, p)
        generator = drift(t, x, p) @ u_x + jnp.sum(sigma @ sigma.T * jax.hessian(u, 1)(t, x, p)) / 2
        return reaction(y, z, p) - reaction(u(t, x, p), u_x @ sigma, p) - u_t - generator

    return bd.Problem(
        horizon=horizon,
        drift=drift,
        diffusion=diffusion,
        driver=driver,
        terminal=lambda x, p: u(horizon, x, p),
        boundary=u,
        domain=domain,
        params=params,
    )
