import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxbdsde as bd
from tests.common import KEY, heat


def test_a_solution_shows_as_a_table():
    solution = bd.solve(heat(), 0.5, key=KEY)
    table = solution._repr_html_()
    assert f"{float(solution.y0):.6g}" in table and "<th>error</th>" in table and "paths" not in table


@pytest.mark.slow
def test_a_field_on_a_line_is_a_map_or_a_curve():
    field, (left, right) = bd.solve_field(heat(), key=KEY), Figure().subplots(2)
    assert field.plot(ax=left) is left and left.collections[0].get_array().max() == pytest.approx(1, abs=1e-4)
    x, u = field.plot(0.5, ax=right).lines[0].get_data()
    np.testing.assert_allclose(u, np.sin(np.pi * x) * np.exp(-(np.pi**2) / 16), atol=1e-4)
    with pytest.raises(ValueError, match="from 0 to the horizon"):
        field.plot(2.0, ax=right)


@pytest.mark.sweep
def test_a_field_in_a_disc_is_blank_outside():
    problem = heat(terminal=lambda x, p: jnp.stack([x[0], x[1]]), domain=bd.Ball(np.zeros(2), 1.0))
    u = (
        bd.solve_field(problem, key=KEY, steps=4)
        .plot(ax=Figure().subplots(), component=1)
        .collections[0]
        .get_array()
    )
    assert u.mask.mean() == pytest.approx(1 - np.pi / 4, abs=0.02)
    assert np.abs(u - np.linspace(-1, 1, len(u))[:, None]).max() < 5e-3


def test_the_library_imports_neither_matplotlib_nor_optax_until_they_are_used():
    script = "import sys; from jaxbdsde import *; print({'matplotlib', 'optax'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
