"""The exported files: compilers, bad input, the user's names, and what is refused."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import dajax as dj
from tests.export.toolchain import CORTEX_M7, SANITIZED, STRICT, Exported, build, compiler, run

NAMES = ["*/ int x; /*", "θ\\\n??/"]
ARGS = {"int": 1.0, "NAN": np.zeros(2), "a b": 0.0, "a-b": 0.0, "3": np.arange(2), "text": "a"}
SENSOR = dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0.0, std=0.01), names=["errno"])


def pendulum(t, x, args):
    return jnp.stack([x[1], -args["int"] * jnp.sin(x[0])])


def tracker_of(step, filter=None):
    model = dj.Model(dj.Transition(step, dj.Gaussian(0.0, std=[0.1, 0.1])), SENSOR, np.ones(2))
    return dj.Tracker(filter or dj.EKF(), model, dj.Gaussian([1.0, 2.0], std=0.1))


def swinging(**options):
    model = dj.Model(dj.ODE(pendulum, max_steps=1000), SENSOR, ARGS, names=NAMES)
    return dj.Tracker(dj.EKF(), model, dj.Gaussian([1.0, 0.0], std=0.1), gate=0.999, **options)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    return Exported(swinging(), tmp_path_factory.mktemp("c"), settings=["args.int_"])


@pytest.mark.parametrize("cc", ["gcc", "clang"])
def test_it_has_no_warning_and_passes_its_own_test(exported, cc):
    program = build(exported.folder, "nav_test.c", "nav.c", flags=["-O2"], cc=cc, program=cc)
    assert b"agree" in run(program, folder=exported.folder)


def test_its_own_test_fails_on_a_wrong_filter(exported, tmp_path):
    for file in ("nav.h", "nav.c", "nav_test.c"):
        text = (exported.folder / file).read_text()
        (tmp_path / file).write_text(text.replace(".args.int_ = 1.0", ".args.int_ = 1.00001"))
    program = build(tmp_path, "nav_test.c", "nav.c")
    with pytest.raises(AssertionError, match="but should be"):
        run(program, folder=tmp_path)


def test_for_a_cortex_m7_it_needs_only_libm_and_has_no_mutable_global(exported):
    folder = exported.folder
    run(compiler("arm-none-eabi-gcc"), *STRICT, *CORTEX_M7, "-Os", "-c", "nav.c", folder=folder)
    symbols = [
        line.split()[-2:] for line in run("nm", "nav.o", folder=folder).decode().splitlines()
    ]
    assert not [name for kind, name in symbols if kind in "bBdDC"]
    needed = {name for kind, name in symbols if kind == "U" and not name.startswith("__aeabi_")}
    # A compiler may turn a copy into one of the last two, which even a freestanding C must have.
    allowed = "ceil cos erf exp fabs fmod log log2 pow rint sin sqrt memcpy memset"
    assert needed <= set(allowed.split())


def test_bad_input_gives_a_status_and_changes_nothing(exported):
    good = [(0.1, 1.0, 1.0), (0.2, 0.98, 1.0)]
    invalid = [(np.nan, 1, 1), (np.inf, 1, 1), (0.05, 1, 1), (0.2, np.inf, 1), (0.2, -np.inf, 1)]
    failing = [(0.2, 1, np.nan), (0.2, 1, np.inf), (1e300, 1, 1), (1e6, 1, 1)]
    statuses, means, _ = exported(*np.array([good[0], *invalid, *failing, good[1]]).T)
    assert (statuses[1:6] == dj.Status.INVALID_INPUT).all() and statuses[6:-1].all()
    np.testing.assert_array_equal(means[[0, -1]], exported(*np.array(good).T)[1])


def test_new_args_a_lock_out_and_an_inconsistent_run_are_as_in_python(exported):
    rng = np.random.default_rng(0)
    times = 0.1 * np.arange(1, 321)
    gains = np.where(times > 3, 0.0, 1 + 0.1 * np.sin(times))
    tracker = swinging(throw=False)
    values, estimates = [], []
    for k, (time, gain) in enumerate(zip(times, gains, strict=True)):
        x = tracker.estimate.mean
        # The truth moves as the estimate does, but for a jump and, at the end, wild readings.
        value = x[0] + 0.1 * x[1] + 0.01 * rng.normal() + 5 * rng.normal() * (k > 290)
        values.append(values[-1] + 0.1 * x[1] + 0.5 * (k == 60) if 60 <= k < 70 else value)
        estimates.append(tracker.step(time, values[-1], {"int": gain}))
    assert any(x.restarted for x in estimates) and estimates[-1].status == dj.Status.INCONSISTENT
    statuses, means, _ = exported(times, values, gains)
    assert statuses.tolist() == [x.status for x in estimates]
    np.testing.assert_allclose(means, [x.mean for x in estimates], rtol=1e-9, atol=1e-9)


def test_the_users_names_are_safe_identifiers_and_comments(exported):
    header = (exported.folder / "nav.h").read_text()
    code = re.sub(r"/\*.*?\*/", "", header, flags=re.DOTALL)
    for text in ("NAV_STATE_INT_X = 0", "NAV_STATE_1 = 1", "NAV_VALUE_ERRNO", "double NAN_[2];"):
        assert text in code
    assert "a_b;" in code and "a_b_2;" in code and "int64_t entry_3[2];" in code
    assert "int x" not in code and "??" not in header and "\\" not in header


def test_a_loop_that_never_ends_gives_a_status(tmp_path):
    def step(t, x, args):
        return x + lax.while_loop(lambda y: y > 5, jnp.abs, t)

    flags = [*SANITIZED, "-DNAV_MOST_PASSES=1000"]
    tracker = tracker_of(step)
    tracker.step(0.01)  # so that the rows of its test are early too
    statuses = Exported(tracker, tmp_path, flags=flags)([6.0, 7.0], [2.0, 2.0])[0]
    assert statuses.tolist() == [0, dj.Status.NOT_CONVERGED]


def test_knots_out_of_order_and_a_covariance_that_is_none_give_a_status(tmp_path):
    dynamics = dj.Transition(lambda t, x, args: x + args["u"](t))
    sensor = dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=[1.0, 1.0]))
    model = dj.Model(dynamics, sensor, {"u": dj.Signal([0.0, 1.0, 2.0], [0.1, 0.2, 0.3])})
    tracker = dj.Tracker(dj.EKF(), model, sensor.noise, cov=np.eye(2))
    knots = [[0, 1, 1], [0, 2, 1], [0, 1, np.nan], [0, 1, np.inf], *[[0, 1, 3]] * 3]
    covs = [*[[2, 1, 1, 2]] * 4, [2, 0, 1, 2], [-2, 0, 0, 2], [1, 0, 0, 1]]
    exported = Exported(tracker, tmp_path, ["args.u_times", "row.cov"])
    statuses, _, _ = exported(np.arange(7), np.zeros((7, 2)), knots, covs)
    assert statuses.tolist() == [0, *[dj.Status.INVALID_INPUT] * 5, 0]


def test_it_holds_the_constants_that_the_tracker_was_made_with(tmp_path):
    gains = np.ones(2)
    tracker = tracker_of(lambda t, x, args: gains * x)
    gains[:] = 100
    assert Exported(tracker, tmp_path)([1.0], [np.nan])[1].tolist() == [[1, 2]]


def by_eigenvalues(t, x, args):
    return jnp.linalg.eigvalsh(jnp.diag(x * args.at[0].set(2.0)))


def by_complex_numbers(t, x, args):
    return jnp.exp(1j * x).real


def with_a_print(t, x, args):
    return jax.debug.print("{}", x) or x


@pytest.mark.parametrize(
    ("step", "named"),
    [(by_eigenvalues, "eigh"), (by_complex_numbers, "complex128"), (with_a_print, "debug_")],
)
def test_an_operation_is_refused_by_its_name_and_its_line(step, named, tmp_path):
    line = inspect.getsourcelines(step)[1] + 1
    with pytest.raises(dj.InputError, match=rf"{named}.*test_files.py:{line}"):
        tracker_of(step, dj.UKF()).export_c(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_filter_is_refused_by_its_name(tmp_path):
    with pytest.raises(dj.InputError, match="ParticleFilter cannot be exported"):
        tracker_of(lambda t, x, args: x, dj.ParticleFilter(100)).export_c(tmp_path)


@pytest.mark.parametrize("name", ["", "2d", "../nav", "a b", "_nav", "math", None])
def test_a_name_must_be_an_identifier(name, tmp_path):
    with pytest.raises(dj.InputError, match="`name` must be an identifier"):
        swinging().export_c(tmp_path, name)


def test_it_replaces_its_own_files_and_no_others(tmp_path):
    tracker = swinging()
    assert tracker.export_c(tmp_path, "Gnc") == tracker.export_c(tmp_path, "Gnc")
    assert tracker.estimate.time == 0
    (tmp_path / "nav.c").write_text("mine")
    with pytest.raises(dj.InputError, match="dajax did not write"):
        tracker.export_c(tmp_path)
    assert (tmp_path / "nav.c").read_text() == "mine" and not (tmp_path / "nav.h").exists()
