import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfc

import jaxbdsde as bd
from jaxbdsde.jax_tools.tracing import trace
from jaxbdsde.model.domains import bounding_box
from jaxbdsde.model.faces import geometry_of
from tests.common import KEY, assert_within, heat, tiers

SQUARE, DISC = bd.Box(0.0, 2.0), bd.Ball([2.0, 1.0], 0.7)
BAND = bd.LevelSet(lambda x, p: 3 * (0.04 - (x[1] - 1.2) ** 2))
L_SHAPES = [
    bd.Box(-1.0, 1.0) - bd.Box(0.0, np.inf),
    bd.Box(-1.0, [0.0, 1.0]) | bd.Box([0.0, -1.0], [1.0, 0.0]),
]


def geometry(domain, d=2):
    return geometry_of(domain, d, np.float32, lambda fn: trace("inside", fn, {"x": (d,)}, None, np.float32))


def test_the_operators_are_those_of_sets():
    x = np.random.default_rng(0).uniform(-1, 3, (2000, 2)).astype(np.float32)
    a, b = (np.abs(x - 1) < 1).all(1), np.hypot(x[:, 0] - 2, x[:, 1] - 1) < 0.7
    c = np.abs(x[:, 1] - 1.2) < 0.2
    for domain, inside in [
        (SQUARE - DISC, a & ~b),
        (SQUARE - (DISC | BAND), a & ~(b | c)),
        (SQUARE - (DISC - BAND), a & ~(b & ~c)),
        (SQUARE & BAND | DISC, a & c | b),
    ]:
        faces = geometry(domain)
        contains, levels = jax.jit(jax.vmap(lambda x, faces=faces: (faces.contains(x), faces.level(x))))(x)
        np.testing.assert_array_equal(contains, inside)
        np.testing.assert_array_equal(levels > 0, inside)


def test_a_union_has_no_wall_where_its_shapes_touch_or_hardly_overlap():
    x = np.array([[1.0, 0.3], [1.0005, 0.6], [0.99, 0.9], [1.9, 0.5], [1.0, 1.2]], np.float32)
    for overlap in 0, 1e-3:
        faces = geometry(bd.Box(0.0, [1 + overlap, 1.0]) | bd.Box([1.0, 0.0], [2.0, 1.0]))
        np.testing.assert_allclose(jax.jit(jax.vmap(faces.level))(x), [0.3, 0.4, 0.1, 0.1, -0.2], rtol=1e-5)


def test_the_box_around_a_union():
    domain = (SQUARE | DISC) - BAND
    for bounds in bounding_box(domain, 2), geometry(domain).bounds(jnp.zeros(2)):
        np.testing.assert_allclose(bounds, [[0, 0], [2.7, 2]], rtol=1e-6)


def test_what_is_no_domain_is_refused():
    with pytest.raises(TypeError, match="unsupported operand"):
        SQUARE - 1.0
    with pytest.raises(ValueError, match="without a finite bound"):
        bd.solve(heat(domain=SQUARE - bd.Box(-np.inf, np.inf)), 0.5, key=KEY)


@pytest.mark.sweep
def test_a_thin_wall_screens_what_lies_behind_it():
    def y0(wall):
        problem = heat(
            terminal=lambda x, p: jnp.where(x < p, jnp.sin(jnp.pi * x / p), 5),
            boundary=lambda t, x, p: 0.0,
            domain=bd.Box(0.0, 3.0) - bd.Box(wall, wall + 1e-3),
            params=wall,
        )
        return bd.solve(problem, 0.4, key=KEY).y0

    assert y0(1.0) == pytest.approx(np.sin(0.4 * np.pi) * np.exp(-(np.pi**2) / 8), rel=2e-4)


def outside_a_ball(radius, distance, d=3):
    problem = heat(
        terminal=lambda x, p: 0.0,
        boundary=lambda t, x, p: 1.0,
        domain=bd.Box(-np.inf, np.inf) - bd.Ball(0.0, radius),
    )
    return problem, distance * np.eye(d)[0]


@pytest.mark.slow
def test_the_derivative_in_the_size_of_a_hole(float64):
    def y0(radius):
        return bd.solve(*outside_a_ball(radius, 0.8, 1), key=KEY).y0

    value, slope = jax.value_and_grad(y0)(0.3)
    assert value == pytest.approx(erfc(0.5**0.5), rel=1e-4)
    assert slope == pytest.approx(4 * np.exp(-0.5) / np.sqrt(2 * np.pi), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("domain", tiers(L_SHAPES, slow=[1]))
def test_survival_in_an_l(domain):
    # The value is that of experiments/hard/corner.toml.
    data = {"terminal": lambda x, p: 1.0, "boundary": lambda t, x, p: 0.0}
    problem = heat(horizon=0.5, diffusion=lambda t, x, p: 0.6, domain=domain, **data)
    solution = bd.solve(problem, np.full(2, -0.2), key=KEY)
    assert abs(solution.y0 - 0.5736048) <= solution.error <= 2e-3


@pytest.mark.slow
def test_a_hole_that_the_mesh_cannot_see_is_no_silent_zero():
    problem, x0 = outside_a_ball(1e-4, 1e-2)
    with pytest.warns(bd.SolveWarning, match="above 1%"):
        solution = bd.solve(problem, x0, key=KEY, method=bd.BridgeMilstein(bd.Splines(6)))
    assert abs(solution.y0 - 0.01 * erfc(0.0099 / 0.5**0.5)) <= solution.error


@pytest.mark.sweep
def test_a_cube_in_two_halves_along_paths():
    first = np.arange(4) == 0
    problem = heat(
        horizon=0.3,
        terminal=lambda x, p: jnp.prod(jnp.sin(jnp.pi * x)),
        boundary=lambda t, x, p: 0.0,
        domain=bd.Box(0.0, np.where(first, 0.5, 1)) | bd.Box(0.5 * first, 1.0),
    )
    solution = bd.solve(problem, np.full(4, 0.5), key=KEY, steps=50, paths=2048)
    assert_within(solution.y0, np.exp(-0.15 * np.pi**2), solution.stderr, precision=3e-3, bias=3e-3)
