"""Bad input is refused, with a message that names it, before anything is compiled."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from jaxbdsde.model.domains import Domain
from tests.common import KEY, heat

NOISY = {"noise": lambda t, x, y, z, p: y}
PAPER = bd.MatoussiSabbagh


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"drift": lambda t, x, p: jnp.ones(2)}, {}, r"`drift` must return a scalar.*\(2,\)"),
        (
            {"diffusion": lambda t, x, p: jnp.ones((3, 2))},
            {"x0": np.ones(2), "terminal": 1},
            r"`diffusion`.*\(2, m\)",
        ),
        ({"terminal": lambda x, p: jnp.ones((2, 2))}, {}, "`terminal` must return"),
        ({"terminal": lambda x, p: None}, {}, "`terminal` must return a number"),
        ({"terminal": lambda x, p: jax.lax.complex(x, x)}, {}, "real values"),
        ({"driver": lambda t, x, y, p: y}, {}, r"`driver` must take the arguments \(t, x, y, z, p\)"),
        ({"boundary": lambda t, x, p: jnp.ones(2)}, {}, "`boundary` must return"),
        ({"noise": lambda t, x, y, z, p: jnp.ones(3)}, {"dw": np.zeros((4, 2))}, r"`noise`.*\(2,\)"),
        ({"domain": bd.LevelSet(lambda x, p: jnp.ones(2))}, {}, "`inside` must return a scalar"),
        ({"domain": bd.Box([0, 0], [1, 1])}, {}, "`lower` must be a scalar or have"),
        (NOISY, {}, "needs `dw`"),
        ({}, {"dw": np.zeros(4)}, "no `noise`"),
        (NOISY, {"dw": np.zeros(10), "steps": 4}, "`steps` must divide"),
        (NOISY, {"dw": np.array([0.0, np.nan])}, "`dw` must be finite"),
        (NOISY, {"dw": 0.1}, "`dw` must have shape"),
        ({}, {"steps": 0}, "`steps` must be a positive integer"),
        ({}, {"paths": 1.5}, "`paths` must be a positive integer"),
        ({}, {"runs": -1}, "`runs` must be a positive integer"),
        ({}, {"key": 0}, "`key` must be one JAX key"),
        ({}, {"x0": np.ones((2, 2))}, "`x0` must be a scalar or a vector"),
        ({}, {"devices": "cpu"}, "`devices` must be a list"),
        ({}, {"method": "paper"}, "`method` must be"),
        ({}, {"method": PAPER(bd.Hypercubes(edge=1e-12))}, "more than memory can hold"),
        ({"domain": None}, {"method": PAPER(bd.Hypercubes(edge=0.1))}, "needs a finite `lower`"),
        ({}, {"method": PAPER(bd.Neural())}, "`Neural` needs"),
        ({}, {"method": PAPER(), "paths": 10**9, "memory": 2**30}, r"needs about \d+ GB"),
    ],
)
def test_bad_arguments_of_solve(changes, options, message):
    options = {"x0": 0.4, "key": KEY} | options
    if options.pop("terminal", None):
        changes = changes | {"terminal": lambda x, p: x[0]}
    with pytest.raises((ValueError, TypeError), match=message):
        bd.solve(heat(**changes), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: heat(horizon=-1.0), "`horizon` must be one positive number"),
        (lambda: heat(diffusion=0.5), "`diffusion` must be a function"),
        (lambda: bd.Box(1.0, 1.0), "`lower` must be below `upper`"),
        (lambda: bd.Box([0, 2], 1), "`lower` must be below `upper`"),
        (lambda: bd.Ball(0.0, -1.0), "`radius` must be one positive number"),
        (lambda: bd.Hypercubes(), "either `edge` or `cells`"),
        (lambda: bd.Hypercubes(edge=0), "`edge` must be positive"),
        (lambda: bd.BridgeMilstein(bd.Hypercubes(cells=4)), "cannot use `Hypercubes`"),
        (lambda: bd.GalerkinMilstein(bd.Polynomials(2)), "must be Splines"),
        (lambda: bd.GalerkinMilstein(check=0), "`check` must be True or False"),
        (lambda: bd.solve(heat(domain=Domain()), 0.4, key=KEY), "whose faces are not known"),
        (lambda: bd.sample_noise(KEY, 1.0, 0), "`steps` must be a positive integer"),
        (lambda: bd.solve_field(heat(domain=None), key=KEY), "needs a `region`"),
        (lambda: bd.solve_field(heat(domain=bd.Box(0, np.inf)), key=KEY), "must be bounded"),
        (lambda: bd.solve_to_tolerance(heat(), 0.4, key=KEY, rtol=0), "both zero"),
    ],
)
def test_bad_objects(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_importing_changes_no_setting_and_makes_no_array():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxbdsde as bd
[getattr(bd, name) for name in bd.__all__]
assert {name: jax.config.values[name] for name in before} == before
assert not jax.live_arrays()
assert not {"rich", "pydantic", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
