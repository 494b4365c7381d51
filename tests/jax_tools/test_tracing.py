import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbdsde.jax_tools.tracing import trace


def traced(fn, params=None):
    return trace("f", fn, {"x": ()}, params, np.dtype("float32"))


def test_new_numbers_and_new_lambdas_give_equal_code():
    first, second = (
        traced(lambda x, p: p["a"] * x + p["b"], {"a": a, "b": b}) for a, b in [(2.0, 1), (3.0, 5)]
    )
    assert first.code == second.code
    assert (first(jnp.float32(2)), second(jnp.float32(2))) == (5, 11)


def test_a_changed_global_is_not_stale():
    state = {"a": 2.0}
    fn = lambda x, p: state["a"] * x  # noqa: E731
    before, state["a"] = traced(fn), 3.0
    assert traced(fn).code != before.code
    assert traced(fn)(jnp.float32(1)) == 3


def test_arrays_hidden_in_a_jitted_function_are_not_confused():
    def make(table):
        inner = jax.jit(lambda x: jnp.sum(table * x))
        return traced(lambda x, p: inner(x))

    apply = jax.jit(lambda fn: fn(jnp.float32(1)))
    assert (apply(make(np.ones(3))), apply(make(2 * np.ones(3)))) == (3, 6)


def test_an_integer_that_is_a_size_stays_static():
    assert traced(lambda x, p: jnp.sum(jnp.ones(p) * x), 4)(jnp.float32(2)) == 8


@pytest.mark.parametrize("kind", [int, np.int64])
@pytest.mark.parametrize(
    ("fn", "exact"),
    [
        (lambda x, p: p["K"] ** 3 + x, 8e9),
        (lambda x, p: 10 ** -p["n"] + x, 0.01),
        (lambda x, p: jnp.arange(4.0)[p["n"]] * p["K"] ** 3 + x, 16e9),
        (lambda x, p: p["K"] // 7 % p["n"] + x, 1),
    ],
)
def test_integers_give_what_python_would(fn, exact, kind):
    assert traced(fn, {"K": kind(2000), "n": kind(2)})(jnp.float32(0)) == pytest.approx(exact)


def custom(slope):
    fn = jax.custom_jvp(lambda x: x)
    fn.defjvp(lambda primals, tangents: (primals[0], jnp.sum(slope * tangents[0])))
    return fn


@pytest.mark.parametrize(
    "wrap",
    [
        lambda table, x: jax.jit(lambda x: jnp.sum(table * x))(x),
        lambda table, x: jnp.piecewise(x, [x < 0], [0.0, lambda x: jnp.sum(table * x)]),
        lambda table, x: jax.pure_callback(lambda x: table.sum() * x, x, x),
        lambda table, x: custom(table)(x),
    ],
)
def test_code_is_equal_exactly_while_what_it_closes_over_is(wrap):
    tables = [np.ones(3, np.float32)]

    def fn(x, p):
        return wrap(tables[0], x)

    first = traced(fn).code
    assert traced(fn).code == first
    tables[0] = 2 * tables[0]
    assert traced(fn).code != first


def test_new_functions_with_a_custom_derivative_give_equal_code():
    assert traced(lambda x, p: jax.nn.relu(x)).code == traced(lambda x, p: jax.nn.relu(x)).code


SCALE, TABLE = 2.0, np.array([2.0])


class Settings:
    scale = 2.0


def helper(x):
    return SCALE * x


@pytest.mark.parametrize(
    ("fn", "change"),
    [
        (lambda x, p: SCALE * x, lambda patch: patch.setitem(globals(), "SCALE", 3.0)),
        (lambda x, p: helper(x), lambda patch: patch.setitem(globals(), "SCALE", 3.0)),
        (lambda x, p: helper(x), lambda patch: patch.setitem(globals(), "helper", lambda x: 3 * x)),
        (lambda x, p: Settings.scale * x, lambda patch: patch.setattr(Settings, "scale", 3.0)),
        (lambda x, p: TABLE[0] * x, lambda patch: TABLE.fill(3.0)),
    ],
)
def test_a_trace_is_reused_only_while_nothing_that_it_reads_has_changed(fn, change, monkeypatch):
    assert traced(fn)(jnp.float32(1)) == 2
    change(monkeypatch)
    assert traced(fn)(jnp.float32(1)) == 3


def test_an_unchanged_function_is_not_traced_again():
    def fn(x, p):
        return p * jnp.sin(helper(x))

    assert traced(fn, 1.0).code is traced(fn, 2.0).code


def test_an_array_that_was_closed_over_in_float32_keeps_its_digits_in_float64():
    gains = np.array([0.1, 0.2])

    def scaled(dtype):
        return trace("f", lambda x, p: gains * x, {"x": ()}, None, np.dtype(dtype))

    single = scaled(np.float32)
    with jax.enable_x64():
        np.testing.assert_array_equal(scaled(np.float64)(np.float64(1)), gains)
    assert single(np.float32(1)).dtype == scaled(np.float32)(np.float32(1)).dtype == np.float32
