import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import dajax as dj
from dajax.filters.particles.belief import resample
from dajax.filters.particles.kernels import fit_kernels
from tests.cases import (
    kalman,
    linear_map,
    linear_sensor,
    pendulum,
)

RUNS = 12
GRID = np.linspace(-6, 6, 12_001)


def filters(particles, runs=RUNS):
    return [dj.ParticleFilter(particles, key=jax.random.key(seed)) for seed in range(runs)]


def assert_unbiased(samples, expected, widest):
    """Independent runs agree with `expected` within their own scatter, which is under `widest`."""
    scatter = np.std(samples, axis=0, ddof=1)
    assert (scatter < widest).all(), scatter
    miss = np.abs(np.mean(samples, axis=0) - expected)
    assert (miss <= 5 * scatter / np.sqrt(len(samples)) + 1e-9).all(), (miss, scatter)
    assert (miss < widest).all(), miss  # a bound that a wider scatter cannot loosen


def stay(t, x, args):
    return x


def square(t, x, args):
    return x**2


def step_by_hand(filter, model, prior, values):
    belief, log_likelihood = filter.init(model, prior, 0.0), 0.0
    for t, value in enumerate(values):
        prediction = filter.predict(model, belief, t, t + 1)
        belief, innovation = filter.update(prediction, model.measurement(t + 1, value))
        log_likelihood += innovation.log_likelihood
    return belief, log_likelihood


@pytest.mark.contract
@pytest.mark.parametrize(
    ("process", "noise"),
    [
        (0.0, 0.3),
        (0.0, 0.01),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(0.2, 0.3), (0.05, 0.01)]),
    ],
)
def test_two_peaks_match_a_grid(process, noise):
    rng = np.random.default_rng(0)
    values = (1.3 + np.cumsum(process * rng.normal(size=5))) ** 2 + noise * rng.normal(size=5)
    density, log_likelihood = scipy.stats.norm.pdf(GRID, 0.3) * 1e-3, 0.0
    for value in values:
        if process:
            density = np.convolve(density, scipy.stats.norm.pdf(GRID, 0, process) * 1e-3, "same")
        density = density * scipy.stats.norm.pdf(value, GRID**2, noise)
        log_likelihood += np.log(density.sum())
        density /= density.sum()

    def summary(x, weights, log_likelihood):
        mean, peak = weights @ x, weights @ abs(x)
        width = np.sqrt(weights @ (abs(x) - peak) ** 2)
        return [mean, weights @ (x - mean) ** 2, weights @ (x > 0), np.log(width), log_likelihood]

    dynamics = dj.Transition(stay, dj.Gaussian([0.0], std=process))
    model = dj.Model(dynamics, dj.Sensor(square, dj.Gaussian([0.0], std=noise)))
    runs = [step_by_hand(f, model, dj.Gaussian([0.3], std=1.0), values) for f in filters(4000)]
    found = [summary(np.ravel(x.particles), np.asarray(x.weights), ll) for x, ll in runs]
    assert_unbiased(found, summary(GRID, density, log_likelihood), [0.15, 0.2, 0.06, 0.04, 0.2])


F, H = np.array([[1.0, 0.5], [-0.2, 0.9]]), np.array([[1.0, 0.3], [0.2, -1.0]])
LINEAR = {
    "plain": (0.1, [[0.3, 0.1], [0.1, 0.2]], np.eye(2)),
    "sharp": (0.0, [[1e-10, 0.0], [0.0, 1.0]], np.eye(2)),
    "known start": (0.1, [[0.3, 0.1], [0.1, 0.2]], np.zeros((2, 2))),
    "singular": (0.0, [[0.3, 0.1], [0.1, 0.2]], np.ones((2, 2))),
    "exact sensor": (0.1, [[0.0, 0.0], [0.0, 0.2]], np.eye(2)),
}


def linear_case(name, unit=1.0):
    """With one quantity missing, and an empty row."""
    process, R, cov = (np.array(x) for x in LINEAR[name])
    rng, x, values = np.random.default_rng(1), np.ones(2) + 0.3 * cov[0], []
    for _ in range(5):
        x = F @ x + np.sqrt(process) * rng.normal(size=2)
        values.append(H @ x + rng.multivariate_normal(np.zeros(2), R))
    values = np.array(values)
    values[1, 0] = values[3] = np.nan
    dynamics = dj.Transition(linear_map, dj.Gaussian(0.0, unit**2 * process * np.eye(2)))
    sensor = dj.Sensor(linear_sensor, dj.Gaussian(0.0, unit**2 * R))
    model, prior = dj.Model(dynamics, sensor, {"F": F, "H": H}), dj.Gaussian(unit, unit**2 * cov)
    arguments = (model, prior, dj.Observations(np.arange(1.0, 6), unit * values))
    return arguments, kalman(F, H, process * np.eye(2), R, np.ones(2), cov, values)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in ("sharp", "exact sensor")))
        for name in LINEAR
    ],
)
def test_a_linear_model_matches_the_kalman_filter(name):
    arguments, (mean, cov, log_likelihood) = linear_case(name)
    results = [dj.run_filter(f, *arguments) for f in filters(2000)]
    std = np.sqrt(np.einsum("tii->ti", cov))
    assert_unbiased([(r.mean - mean) / std for r in results], 0.0, 0.15)
    assert_unbiased([r.std / std for r in results], 1.0, 0.1)
    assert_unbiased([r.log_likelihood for r in results], log_likelihood, 0.5)
    sizes, stages = (np.asarray(results[0].extras[key]) for key in ("effective_size", "stages"))
    assert (sizes[stages == 0] >= 1000).all()
    assert (sizes > 50).all()
    assert stages[0] > 5 or name != "sharp"


def test_units_do_not_matter():
    filter = dj.ParticleFilter(2000)
    small, large = (dj.run_filter(filter, *linear_case("plain", u)[0]) for u in (2**-30, 2**30))
    np.testing.assert_allclose(small.mean * 2**60, large.mean, rtol=1e-6)


@pytest.mark.slow
def test_the_smoother_matches_the_kalman_smoother():
    arguments, _ = linear_case("plain")
    exact = dj.smooth(dj.EKF(), *arguments)
    results = [dj.smooth(f, *arguments) for f in filters(2000)]
    assert_unbiased([(r.mean - exact.mean) / exact.std for r in results], 0.0, 0.15)
    assert_unbiased([r.std / exact.std for r in results], 1.0, 0.1)


@pytest.mark.slow
def test_gradients_estimate_those_of_the_exact_filter():
    values = np.array([[1.0], [0.2], [1.5]])

    def outputs(p, filter):
        dynamics = dj.Transition(linear_map, dj.Gaussian([0.0], std=p[0]))
        sensor = dj.Sensor(linear_sensor, dj.Gaussian([0.0], std=p[1]))
        model = dj.Model(dynamics, sensor, {"F": p[2].reshape(1, 1), "H": jnp.ones((1, 1))})
        observations = dj.Observations([1.0, 2.0, 3.0], values)
        result = dj.run_filter(filter, model, dj.Gaussian(p[3:], std=1.0), observations)
        return jnp.stack([result.log_likelihood, result.mean[-1, 0], result.std[-1, 0]])

    p, jacobian = jnp.array([0.6, 0.4, 0.9, 0.0]), jax.jit(jax.jacrev(outputs))
    # A dozen runs would estimate the scatter only to a fifth of itself.
    found = [jacobian(p, filter) for filter in filters(4000, runs=100)]
    assert_unbiased(found, jax.jacfwd(outputs)(p, dj.EKF()), 0.3)


def twice(t, x, args):
    return jnp.concatenate([x, x])


@pytest.mark.contract
@pytest.mark.parametrize(
    ("noise", "log_density"),
    [
        (dj.StudentT(np.zeros(2), 0.2, dof=1.0), lambda r: scipy.stats.cauchy.logpdf(r, 0, 0.2)),
        pytest.param(
            dj.Discrete([[-1.0, -1.0], [1.0, -1.0], [-1.0, 1.0], [1.0, 1.0]]),
            lambda r: (
                np.logaddexp(*(scipy.stats.norm.logpdf(r, c, 0.05) for c in (-1, 1))) - np.log(2)
            ),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_other_noise_densities_with_a_missing_quantity(noise, log_density):
    values = np.array([[0.7, np.nan], [np.nan, np.nan], [0.7, 0.72]])
    joint = scipy.stats.norm.pdf(GRID) * np.exp(
        sum(log_density(y - GRID) for y in (0.7, 0.7, 0.72))
    )
    expected = [joint @ GRID / joint.sum(), np.log(joint.sum() * 1e-3)]
    model = dj.Model(dj.Transition(stay), dj.Sensor(twice, noise))
    arguments = (model, dj.Gaussian([0.0], std=1.0), dj.Observations([1.0, 2.0, 3.0], values))
    results = [dj.run_filter(f, *arguments) for f in filters(2000)]
    assert_unbiased([(r.mean[-1, 0], r.log_likelihood) for r in results], expected, 0.15)


@pytest.mark.contract
def test_an_angle_across_the_cut_and_a_contradiction():
    def model(std):
        return dj.Model(dj.Transition(stay), dj.Sensor(stay, dj.Gaussian([0.0], std=std), 0))

    filter, observations = dj.ParticleFilter(2000), dj.Observations([1.0], [[0.1 - np.pi]])
    result = dj.run_filter(filter, model(0.1), dj.Gaussian([np.pi - 0.1], std=0.1), observations)
    assert result.mean[0, 0] == pytest.approx(np.pi, abs=0.02)
    assert result.nis[0] == pytest.approx(2, rel=0.15)
    with pytest.raises(dj.NumericalError, match="contradicts"):
        dj.run_filter(filter, model(0.0), dj.Gaussian([1.0], std=0.0), observations)


@pytest.mark.contract
def test_the_map_moves_a_narrow_sample_and_integration_a_wide_one():
    sensor = dj.Sensor(stay, dj.Gaussian(np.zeros(3), std=1.0))
    model = dj.augment(dj.Model(dj.ODE(pendulum), sensor, {"damping": 0.1}), "damping")

    def moved(std, tolerance):
        filter = dj.ParticleFilter(500, tolerance=tolerance)
        belief = filter.init(model, dj.Gaussian([1.0, 0.0, 0.1], std=std), 0.0)
        return filter.predict(model, belief, 0.0, 2.0)

    for std, falls_back in [(0.002, False), (0.5, True)]:
        found, exact = moved(std, 1e-3), moved(std, 0.0)
        assert exact.extras["integrated"]
        assert found.extras["integrated"] == falls_back
        errors = exact.whiten(found.particles) - exact.whiten(exact.particles)
        assert np.sqrt(np.mean(np.sum(errors**2, axis=1))) < 1e-3


def decay(t, x, args):
    return -x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffusion", "integrated", "variance", "kurtosis"),
    [
        (np.array([[0.5]]), False, 0.25 * (1 - np.exp(-2)) / 2, 3),
        # Geometric Brownian motion, of a normal start times a lognormal of kurtosis 8.9.
        (lambda t, x, args: 0.5 * x[:, None], True, np.exp(-2) * np.expm1(0.25), 3 * 8.9),
    ],
    ids=["constant", "proportional"],
)
def test_diffusion_follows_each_particle_where_it_must(diffusion, integrated, variance, kurtosis):
    count, sensor = 100_000, dj.Sensor(stay, dj.Gaussian([0.0], std=1.0))
    model, filter = dj.Model(dj.ODE(decay, diffusion=diffusion), sensor), dj.ParticleFilter(count)
    start = filter.init(model, dj.Gaussian([0.0], std=1.0), 0.0)
    belief = filter.predict(model, start, 0.0, 1.0)
    assert belief.extras["integrated"] == integrated
    added = belief.particles[:, 0] - np.exp(-1) * start.particles[:, 0]
    assert np.mean(added**2) == pytest.approx(variance, rel=3.5 * np.sqrt((kurtosis - 1) / count))


def test_resampling_gives_each_particle_its_share():
    weights = np.random.default_rng(0).dirichlet(np.full(100, 0.2))
    counts = np.bincount(resample(jax.random.key(0), jnp.asarray(weights)), minlength=100)
    assert counts.shape == (100,)
    assert (abs(counts - 100 * weights) < 1).all()


@pytest.mark.parametrize("share", [0.5, 0.21, 0.05])
def test_kernels_do_not_blur_one_peak_by_its_distance_from_another(share):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 3)) * [0.01, 1, 1]
    far = rng.uniform(size=2000) < share
    x[:, 0] += far / np.sqrt(share * (1 - share))
    turn = scipy.stats.ortho_group.rvs(3, random_state=0)
    kernels = jax.jit(fit_kernels)((x - x.mean(axis=0)) @ turn, np.full(2000, 1 / 2000))
    drawn = kernels.sample(jax.random.key(0), np.arange(2000)) @ turn.T
    for peak in (far, ~far):
        np.testing.assert_allclose(drawn[peak].std(axis=0), [0.01, 1, 1], rtol=0.3)


def test_bad_input_is_refused():
    model = dj.Model(dj.Transition(stay), dj.Sensor(stay, dj.Moments(0.0, 1.0, 0.5)))
    arguments = (model, dj.Gaussian([0.0], std=1.0), dj.Observations([1.0], [[0.0]]))
    with pytest.raises(dj.InputError, match="at least 20"):
        dj.run_filter(dj.ParticleFilter(5), *arguments)
    with pytest.raises(dj.InputError, match="log_density"):
        dj.run_filter(dj.ParticleFilter(50), *arguments)
    with pytest.raises(dj.InputError, match="one random key"):
        dj.ParticleFilter(key=3)
    with pytest.raises(dj.InputError, match="`tolerance`"):
        dj.ParticleFilter(tolerance=-1.0)


@pytest.mark.slow
def test_the_far_end_of_a_thin_curved_density():
    """Given the first state, the second is its square plus a little noise."""

    def bend(t, x, args):
        return jnp.stack([x[0], x[0] ** 2 + 0.1 * x[1]])

    model = dj.Model(dj.Transition(bend), dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0, 1e-8)))
    problem = model, dj.Gaussian(np.zeros(2), std=1.0), dj.Observations([1.0], [3.6])
    results = [dj.run_filter(f, *problem) for f in filters(2000)]
    assert_unbiased([(r.mean[0, 1] - 3.6**2) / 0.1 for r in results], 0.0, 0.4)
    assert_unbiased([r.std[0, 1] / 0.1 for r in results], 1.0, 0.1)


@pytest.mark.slow
def test_the_map_does_not_displace_narrow_peaks():
    """The map errs by a ten-thousandth of the spread, and by ten times the width of a peak."""
    model = dj.Model(dj.ODE(lambda t, x, args: -(x**3)), dj.Sensor(stay, dj.Gaussian(0.0, 1.0)))
    rng, filter = np.random.default_rng(0), dj.ParticleFilter(500)
    prior = dj.Discrete(0.01 * (rng.choice([-1, 1], 500) + 1e-5 * rng.normal(size=500)))
    start = filter.init(model, prior, 0.0)
    moved = filter.predict(model, start, 0.0, 1.0).particles
    exact = start.particles / np.sqrt(1 + 2 * start.particles**2)
    np.testing.assert_allclose(moved, exact, atol=1e-8, rtol=0)
