"""Settings of JAX that its users have on, and where a solve runs. The quick tests cover strict promotions."""

import contextlib
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import jaxbdsde as bd
from jaxbdsde.cli import load
from jaxbdsde.runtime import planning
from jaxbdsde.runtime.job import prepare
from tests.common import KEY, heat, noise, tiers
from tests.oracles.closed_forms import noise_factor

slow = pytest.mark.slow
DWS = np.stack([noise(8, seed=seed) for seed in range(4)]).astype(np.float32)
CELLS = {"method": bd.MatoussiSabbagh(bd.Hypercubes(cells=16)), "paths": 4096, "runs": 1}
PATHS = {"method": bd.BridgeMilstein(bd.Polynomials(4), check=False), "paths": 1024, "runs": 2}


def problem(sigma=0.5, height=1.0):
    """It has sigma in its params, and closes over the height."""
    functions = {"diffusion": lambda t, x, p: p, "noise": lambda t, x, y, z, p: 0.2 * y}
    return heat(terminal=lambda x, p: height * jnp.sin(jnp.pi * x), params=sigma, **functions)


def solve(dw=DWS[0], sigma=0.5, height=1.0, key=KEY, **options):
    return bd.solve(problem(sigma, height), 0.4, key=key, dw=dw, **options)


def exact(dw=DWS[0]):
    return np.sin(0.4 * np.pi) * np.exp(-(np.pi**2) / 8) * noise_factor(dw, strength=0.2, horizon=1.0)


SETTINGS = {
    "x64": jax.enable_x64,
    "disable_jit": jax.disable_jit,
    "debug_nans": functools.partial(jax.debug_nans, True),
    "debug_infs": functools.partial(jax.debug_infs, True),
    "transfer_guard": functools.partial(jax.transfer_guard, "disallow"),
    "bfloat16 products": functools.partial(jax.default_matmul_precision, "bfloat16"),
    "a mesh": lambda: jax.set_mesh(jax.make_mesh((2,), ("mine",))),
}


@pytest.mark.parametrize("options", tiers([{}, CELLS, PATHS], quick=[1], slow=[0, 2]))
def test_a_direct_call_gives_the_same_under_any_setting(options):
    plain = float(solve(**options).y0)
    assert plain == pytest.approx(exact(), rel=0.1 if options else 1e-3)
    for name, setting in SETTINGS.items():
        with setting():
            found = solve(**options).y0
        assert found.dtype == np.float32 and float(found) == pytest.approx(plain, rel=1e-5), name


@slow
def test_a_gradient_under_all_the_settings_at_once():
    sigma = jnp.float32(0.5)
    with contextlib.ExitStack() as stack:
        for name in SETTINGS.keys() - {"transfer_guard"}:  # JAX's own `grad` makes a transfer.
            stack.enter_context(SETTINGS[name]())
        stack.enter_context(jax.numpy_rank_promotion("raise"))
        stack.enter_context(jax.numpy_dtype_promotion("strict"))
        slope = jax.grad(lambda sigma: solve(sigma=sigma).y0)(sigma)
    assert slope.dtype == np.float32 and float(slope) == pytest.approx(-(np.pi**2) / 2 * exact(), rel=2e-3)


KINDS = "hjb-100", "american-put", "l-shape", "bermudan-5", "window-barrier", "watched-barrier", "ball-3"
KINDS += "robin-ball-10", "exit-time-10", "transport-noise", "system", "paper-g1-stopped"


@pytest.mark.parametrize("name", tiers(KINDS, slow=KINDS[:3]))
def test_each_kind_and_its_gradient_stay_in_float32_under_x64_and_strict_promotions(name):
    case = load(name)
    dw, x0 = (None if a is None else np.asarray(a, np.float32) for a in (case.dw, case.x0))

    def y0(x0):
        solution = bd.solve(case.problem, x0, key=KEY, dw=dw, **case.options)
        return solution.y0.sum(), (solution.z0, solution.error, solution.stderr)

    with jax.enable_x64(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        lowered = jax.jit(jax.value_and_grad(y0, has_aux=True)).lower(x0)
    assert {a.dtype for a in jax.tree.leaves(lowered.out_info)} == {np.dtype(np.float32)}


def test_a_users_own_function_is_held_to_the_strict_promotion():
    with pytest.raises(jax.dtypes.TypePromotionError):
        bd.solve(heat(terminal=lambda x, p: x * (x > 0)), 0.4, key=KEY)
    assert jax.numpy_dtype_promotion.value == "strict"


def test_a_warning_names_the_callers_line():
    with pytest.warns(bd.SolveWarning) as caught:
        solve(sigma=5.0, **CELLS)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_a_legacy_key_of_any_generator(generator):
    with jax.default_prng_impl(generator):
        legacy, typed, other = jax.random.PRNGKey(3), jax.random.key(3), jax.random.PRNGKey(4)
        first, second, third = (float(solve(key=key, **CELLS).y0) for key in (legacy, typed, other))
    assert first == second != third


@slow
@pytest.mark.parametrize("kind", ["shard_map", "vmap"])
@pytest.mark.parametrize("options", tiers([{}, PATHS], slow=[0]), ids=["mesh", "paths"])
def test_noise_paths_that_the_caller_spreads_over_devices(kind, options):
    """Each device has its own heights. The derivative in sigma, which they share, is summed over them."""
    mesh, spec = jax.make_mesh((2,), ("noise",), (AxisType.Explicit,)), PartitionSpec("noise")
    many = jax.vmap(lambda dw, sigma: solve(dw, sigma, 1 + dw[0], **options).y0, (0, None))
    if kind == "shard_map":
        many = jax.shard_map(many, in_specs=(spec, PartitionSpec()), out_specs=spec)

    def total(sigma, dws):
        values = many(dws, sigma)
        return values.sum(), values

    with jax.set_mesh(mesh):
        slope, values = jax.jit(jax.grad(total, has_aux=True))(0.5, jax.device_put(DWS, spec))
    known, rtol = (1 + DWS[:, 0]) * exact(DWS), 5e-2 if options else 2e-3
    assert {shard.data.shape for shard in values.addressable_shards} == {(2,)}
    np.testing.assert_allclose(values, known, rtol)
    np.testing.assert_allclose(slope, -(np.pi**2) / 2 * known.sum(), rtol)


@slow
def test_a_field_and_a_filter_inside_shard_map():
    def both(dw):
        field = bd.solve_field(problem(), key=KEY, dw=dw[0], method=bd.GalerkinMilstein(check=False))
        functions = {"diffusion": lambda t, x, p: 0.5, "observation": lambda t, x, p: 0 * x}
        initial, region = (lambda x, p: jnp.exp(-((x - dw[0, 0]) ** 2))), bd.Box(-6.0, 6.0)
        found = bd.solve_filter(horizon=1.0, initial=initial, dy=dw[0], region=region, **functions)
        return jnp.stack([field.u(0.0, 0.4), found.mean[-1], found.density(0.0, dw[0, 0])])[None]

    mesh, spec = jax.make_mesh((4,), ("noise",), (AxisType.Auto,)), PartitionSpec("noise")
    found = jax.jit(jax.shard_map(both, mesh=mesh, in_specs=spec, out_specs=spec))(DWS)
    np.testing.assert_allclose(found.T, [exact(DWS), DWS[:, 0], [np.pi**-0.5] * 4], atol=1e-3)


def test_devices_of_ones_own_under_a_mesh():
    plain = float(solve(**CELLS).y0)
    with SETTINGS["a mesh"]():
        dw, key = jnp.asarray(DWS[0]), jax.random.key(1)
        found = solve(dw, key=key, devices=jax.devices(), **CELLS).y0
    assert float(found) == pytest.approx(plain, rel=1e-3)


def test_a_solution_is_exported_whole():
    exported = jax.export.export(jax.jit(lambda dw: solve(dw, **CELLS)))(DWS[0])
    found, direct = jax.export.deserialize(exported.serialize()).call(DWS[0]), solve(**CELLS)
    assert found.settings == direct.settings and found.status.message == direct.status.message
    np.testing.assert_allclose(found.mean_y, direct.mean_y, rtol=1e-4)


def test_the_plan_follows_the_inputs_and_then_the_default_device():
    first, second, third = jax.devices()[:3]
    assert planning.local_device(None, (DWS, jnp.zeros(1))) == first
    with jax.default_device(second):
        assert planning.local_device(None, (DWS, jnp.zeros(1))) == second
        assert planning.local_device(None, (DWS, jax.device_put(DWS, third))) == third
        assert planning.local_device([first], jax.device_put(DWS, third)) == first
        assert solve(**CELLS).y0.devices() == {second}
    with jax.default_device("cpu"):
        assert planning.local_device(None) == first


@pytest.mark.parametrize(
    ("statistics", "all_at_once"),
    [({"bytes_limit": 2**28}, False), ({"bytes_limit": 0}, True), ({}, True), (None, True)],
    ids=["a limit", "cuda_async", "empty", "none"],
)
def test_an_accelerators_memory_is_not_the_hosts(monkeypatch, statistics, all_at_once):
    device = types.SimpleNamespace(platform="gpu", process_index=0, memory_stats=lambda: statistics)
    monkeypatch.setattr(planning, "default_device", lambda: device)
    monkeypatch.setattr(planning, "usable_memory", lambda: 1000)
    case = load("paper-g1-stopped")
    plan = prepare(case.problem, case.x0, key=KEY, dw=case.dw, **case.options).plan
    assert not plan.on_cpu and (plan.batch == 50) == all_at_once
