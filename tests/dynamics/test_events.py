"""Flows through jumps, switches and resets, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import dajax as dj

slow = pytest.mark.slow
GRAVITY = 9.8


def fall(t, x, args):
    return jnp.stack([x[1], -GRAVITY])


def floor(t, x, args):
    return x[0]


def rebound(t, x, args):
    return jnp.stack([x[0], -args * x[1]])


BALL = dj.ODE(fall, events=[dj.Event(floor, rebound, direction=-1)])


def bounced(x, t, restitution, bounces):
    speed = jnp.sqrt(x[1] ** 2 + 2 * GRAVITY * x[0])
    t -= (x[1] + speed) / GRAVITY
    for _ in range(bounces - 1):
        speed *= restitution
        t -= 2 * speed / GRAVITY
    return jnp.stack(
        [restitution * speed * t - GRAVITY * t**2 / 2, restitution * speed - GRAVITY * t]
    )


def assert_map(m, exact, tolerance=1e-8):
    for k in range(m.order + 1):
        expected = jax.jit(exact)(m.center)
        assert_allclose(m.tensor(k), expected, atol=tolerance * max(np.abs(expected).max(), 1))
        exact = jax.jacfwd(exact)


@pytest.mark.parametrize(("t1", "bounces"), [(0.8, 1), (2.0, 3)])
def test_a_map_through_resets_to_order_four(t1, bounces):
    m = dj.flow(BALL, [1.0, 0.3], 0.0, t1, 4, 0.8, scale=1.0)
    assert_map(m, lambda x: bounced(x, t1, 0.8, bounces))


def speeds_up(t, x, args):
    return jnp.where(x < 1, 1 + x**2, 3 * x)


def sped_up(x, t=1.0):
    return jnp.exp(3 * (t - jnp.pi / 4 + jnp.arctan(x)))


@pytest.mark.contract
@pytest.mark.parametrize(
    "ode",
    [
        dj.ODE(speeds_up),
        pytest.param(dj.ODE(speeds_up, events=[dj.Event(lambda t, x, args: x[0] - 1)]), marks=slow),
        pytest.param(dj.ODE(speeds_up, steps=8), marks=slow),
        pytest.param(dj.ODE(speeds_up, solver=diffrax.Tsit5()), marks=slow),
        pytest.param(
            dj.ODE(lambda t, x, args: lax.cond(x[0] < 1, lambda: 1 + x**2, lambda: 3 * x)),
            marks=slow,
        ),
        pytest.param(
            dj.ODE(lambda t, x, a: (1 + x**2) + (3 * x - 1 - x**2) * (1 + jnp.sign(x - 1)) / 2),
            marks=slow,
        ),
    ],
    ids=["undeclared", "declared", "fixed steps", "Tsit5", "cond", "sign"],
)
def test_a_map_through_a_change_of_field_to_order_four(ode):
    assert_map(dj.flow(ode, [0.2], 0.0, 1.0, 4), sped_up, 1e-7)
    back = dj.flow(ode, sped_up(np.array([0.2])), 1.0, 0.0, 4)
    assert_map(back, lambda y: jnp.tan(jnp.log(y) / 3 - 1 + jnp.pi / 4), 1e-7)


@pytest.mark.contract
def test_identical_states_cross_together_and_a_staircase_has_many_cells():
    m = dj.flow(dj.ODE(lambda t, x, args: 1 + jnp.floor(x)), [0.5, 0.5], 0.0, 1.5, 1)
    # Cell k takes 1 / (k + 1), so three edges are passed by t = 4/3.
    assert_allclose(m.constant, 3 + 4 / 6)
    assert_allclose(m.tensor(1), 4 * np.eye(2), atol=1e-10)


@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=slow)])
def test_derivatives_include_the_time_of_crossing(mode):
    def found(p):
        return dj.flow(BALL, p[:2], p[2], p[3], 0, p[4]).constant

    at = jnp.array([1.0, 0.3, 0.1, 2.1, 0.8])
    expected = jax.jacfwd(lambda p: bounced(p[:2], p[3] - p[2], p[4], 3))(at)
    assert_allclose(jax.jit(mode(found))(at), expected, atol=1e-8)


def test_runs_under_vmap_meet_different_events():
    starts = np.array([[9.0, 0.0], [2.0, 0.0], [0.4, 0.0], [0.0, -4.0], [0.0, 4.0]])
    m = dj.flow(BALL, starts, 0.0, 1.0, 1, 0.8)
    assert_allclose(m.constant[0], [9 - GRAVITY / 2, -GRAVITY])
    for i, bounces in enumerate([1, 2, 2, 1], 1):
        assert_map(m[i], lambda x, bounces=bounces: bounced(x, 1.0, 0.8, bounces))


def test_events_that_pile_up_end_in_a_status_that_names_the_event():
    with pytest.raises(dj.NumericalError, match=r"`floor`.*event 0") as error:
        dj.flow(BALL, [1.0, 0.3], 0.0, 9.0, 4, 0.8, scale=1.0)
    assert (error.value.status.kind, error.value.status.event) == (dj.Status.GRAZING, 0)
    assert error.value.status == dj.Status.GRAZING and error.value.code == "grazing"
    failed = dj.flow(BALL, [1.0, 0.3], 0.0, 9.0, 4, 0.8, scale=1.0, throw=False)
    assert failed.status == dj.Status.GRAZING and dj.Status(int(failed.status_detail)).event == 0
    with pytest.raises(dj.NumericalError, match="cannot be undone"):
        dj.flow(dj.ODE(fall, events=[dj.Event(floor, rebound)]), [1.0, 0.3], 0.0, -2.0, 0, 0.8)


@slow
def test_grazing_chattering_and_too_many_events_are_told_apart():
    never = dj.Event(lambda t, x, args: x[0] + 99)
    ceiling = dj.Event(lambda t, x, args: x[0] - 1, rebound)
    relay = dj.ODE(lambda t, x, args: -jnp.sign(x), events=[never, dj.Event(floor)])
    cases = [
        (dj.ODE(fall, events=[never, ceiling]), [0.0, (2 * GRAVITY) ** 0.5 + 1e-12], "GRAZING"),
        (relay, [0.5], "CHATTERING"),
        (dj.ODE(fall, events=[never, *BALL.events], max_events=3), [0.01, 0], "TOO_MANY_EVENTS"),
    ]
    for ode, x0, name in cases:
        m = dj.flow(ode, x0, 0.0, 1.0, 1, 1.0, throw=False)
        assert m.status == dj.Status[name]
        status = dj.Status(int(m.status_detail))
        assert (status.name, status.event) == (name, 1) and np.isnan(m.constant).all()


@pytest.mark.contract
@pytest.mark.parametrize("steps", [None, pytest.param(10, marks=slow)])
def test_an_undeclared_switch_that_pushes_back_is_slid_along(steps):
    """A block stops under Coulomb friction, and moves again once the force is above it."""
    block = dj.ODE(lambda t, x, args: jnp.stack([x[1], t / 4 - jnp.sign(x[1])]), steps=steps)

    def exact(x, late):
        stop = 4 - jnp.sqrt(16 - 8 * x[1])
        rest = x[0] + x[1] * stop - stop**2 / 2 + stop**3 / 24
        return jnp.stack([rest + late**3 / 24, late**2 / 8])

    maps = dj.flow(block, [0.0, 1.0], 0.0, [2.0, 3.0, 6.0], 2, scale=1.0)
    for m, late in zip(maps, (0.0, 0.0, 2.0), strict=True):
        assert_map(m, lambda x, late=late: exact(x, late), 1e-3 if steps else 1e-6)
    from_rest = dj.flow(block, [0.0, 0.0], 0.0, [2.0, 3.0, 6.0], 2, scale=1.0).constant
    assert_allclose(from_rest, [[0, 0], [0, 0], [1 / 3, 1 / 2]], atol=1e-3 if steps else 1e-6)


def test_a_thin_slab_is_not_stepped_over():
    m = dj.flow(dj.ODE(lambda t, x, a: jnp.where(jnp.abs(x - 5) < 0.01, 0.1, 1.0)), 0.0, 0, 10, 0)
    assert_allclose(m.constant, 10 - 0.18)


def test_flow_to_gives_the_state_and_the_time_at_an_impact():
    def impact(x):
        speed = jnp.sqrt(x[1] ** 2 + 2 * GRAVITY * x[0])
        return jnp.stack([0.0, -speed, 0.5 + (x[1] + speed) / GRAVITY])

    ode, ground = dj.ODE(fall), dj.Event(floor)
    assert_map(dj.flow_to(ode, ground, [1.0, 0.3], 0.5, 9.0, 4, scale=1.0), impact)
    for height in (0.0, -1e-15):  # a start on the surface is no crossing
        assert_map(dj.flow_to(ode, ground, [height, 4.0], 0.5, 9.0, 4, scale=1.0), impact)
    with pytest.raises(dj.NumericalError, match="t_max"):
        dj.flow_to(ode, ground, [1.0, 0.3], 0.5, 0.6, 4, scale=1.0)


@slow
def test_a_poincare_map_of_the_halo_orbit_matches_perturbed_integrations():
    from scipy.integrate import solve_ivp

    from dajax.astro.normalised import three_body

    args, x0 = (
        {"mu": 3.0034806e-6},
        [0.988884102845168, 0, 0.000921858528329094, 0, 0.00893471471659142, 0],
    )
    section = dj.Event(lambda t, x, args: x[1], direction=1)
    m = dj.flow_to(dj.ODE(three_body, 1e-13, 1e-15), section, x0, 0.0, 9.0, 4, args)
    field = jax.jit(lambda t, x: three_body(t, x, args))
    for dx in 3e-8 * np.random.default_rng(0).normal(size=(3, 6)):
        path = solve_ivp(
            field, (0, 4), x0 + dx, "DOP853", events=lambda t, x: x[1], rtol=3e-14, atol=1e-17
        )
        last = np.argmin(np.abs(path.t_events[0] - 3.06))
        expected = np.append(path.y_events[0][last], path.t_events[0][last])
        assert_allclose(m(dx), expected, rtol=0, atol=1e-9)
        assert np.abs(m.truncate(1)(dx) - expected).max() > 1e-8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.Event(floor, direction=2), "`direction`"),
        (lambda: dj.ODE(fall, events=[floor]), "`events`"),
        (lambda: dj.flow(dj.ODE(fall, events=[dj.Event(fall)]), [1, 0], 0, 1, 0), "`condition`"),
        (lambda: dj.flow(dj.ODE(fall, events=[dj.Event(floor, floor)]), [1, 0], 0, 1, 0), "`jump`"),
        (lambda: dj.flow_to(BALL, floor, [1, 0], 0, 1), "`event`"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()
