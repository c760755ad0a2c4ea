"""The particle filter on chaotic runs, separate modes, bounds and any likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import dajax as dj
from dajax.filters.particles.likelihood import residual_density
from tests.filters.test_particles import GRID, assert_unbiased, filters, stay, step_by_hand, twice


def lorenz_63(x):
    return jnp.stack([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def lorenz_96_and_constant(x):
    ring = x[:-1]
    advection = (jnp.roll(ring, -1) - jnp.roll(ring, 2)) * jnp.roll(ring, 1)
    return jnp.append(advection - ring + 8, 0.0)


def chaotic_run(field, start, variance, rows):
    """Every state is measured every 0.25, and there is no process noise."""

    def runge_kutta(_, x, h=0.05):
        a = field(x)
        b = field(x + h / 2 * a)
        c = field(x + h / 2 * b)
        return x + h / 6 * (a + 2 * b + 2 * c + field(x + h * c))

    def step(t, x, args):
        return jax.lax.fori_loop(0, 5, runge_kutta, x)

    errors = np.sqrt(variance) * np.random.default_rng(0).normal(size=(rows + 1, len(start)))
    truth = jax.lax.scan(lambda x, _: (step(0, x, 0),) * 2, start + errors[0], length=rows)[1]
    cov = variance * np.eye(len(start))
    model = dj.Model(dj.Transition(step), dj.Sensor(stay, dj.Gaussian(0.0, cov)))
    observations = dj.Observations(0.25 * np.arange(1, rows + 1), truth + errors[1:])
    result = dj.run_filter(
        dj.ParticleFilter(), model, dj.Gaussian(start, cov), observations, t0=0.0
    )
    return result, np.asarray(truth), np.asarray(observations.values)


@pytest.mark.parametrize(
    "rows",
    [pytest.param(400, marks=pytest.mark.contract), pytest.param(2000, marks=pytest.mark.slow)],
)
def test_the_defaults_follow_lorenz_63(rows):
    result, truth, _ = chaotic_run(lorenz_63, np.array([1.509, -1.531, 25.46]), 2.0, rows)
    errors = np.sqrt(np.mean((result.mean - truth) ** 2, axis=1))
    assert errors[64:].mean() < 0.33  # DAPPER's tuned particle filters have 0.27 and 0.28


@pytest.mark.slow
def test_a_constant_beside_lorenz_96_keeps_its_posterior():
    """The chaos renews the particles every few rows, and the constant's posterior is known."""
    rows, start = 500, np.array([8.0, 3.0, -2.0, 1.0, 5.0, 0.0])
    result, truth, values = chaotic_run(lorenz_96_and_constant, start, 1.0, rows)
    errors = np.sqrt(np.mean((result.mean - truth)[64:, :5] ** 2, axis=1))
    spreads = np.sqrt(np.mean(result.std[64:, :5] ** 2, axis=1))
    assert 0.5 < errors.mean() / spreads.mean() < 1.2
    std = (rows + 1) ** -0.5
    assert result.std[-1, 5] == pytest.approx(std, rel=0.35)
    assert result.mean[-1, 5] == pytest.approx(values[:, 5].sum() / (rows + 1), abs=1.5 * std)


@pytest.mark.slow
def test_mirror_images_keep_their_weights():
    """Bearings that cannot tell left from right, against plain importance sampling."""

    def bearing(t, x, args, xp=jnp):
        return xp.abs(xp.arctan2(x[1], x[0] - 0.15 * t))

    rng, mean, std = np.random.default_rng(0), np.array([3.0, 0, 0, 0]), [3, 4, 0.06, 0.06]
    values = [bearing(t, [2, -5], None, np) + 0.02 * rng.normal() for t in range(1, 16)]
    count = 2_000_000
    x, log_weights = rng.normal(mean, std, (count, 4)).T, np.zeros(count)
    for t, value in enumerate(values, 1):
        x[:2] += x[2:]
        log_weights += scipy.stats.norm.logpdf(value, bearing(t, x, None, np), 0.02)
        x, log_weights = x[:, log_weights > -30], log_weights[log_weights > -30]
    weights = np.exp(log_weights)
    expected = [0.5, np.average(abs(x[1]), weights=weights), np.log(weights.sum() / count)]

    moving = dj.Transition(lambda t, x, args: jnp.concatenate([x[:2] + x[2:], x[2:]]))
    model = dj.Model(moving, dj.Sensor(bearing, dj.Gaussian(0.0, std=0.02)))
    runs = [step_by_hand(f, model, dj.Gaussian(mean, std=std), values) for f in filters(2000)]
    sides = [(np.asarray(b.weights), np.asarray(b.particles[:, 1]), ll) for b, ll in runs]
    found = np.array([[w @ (y > 0), w @ abs(y), ll] for w, y, ll in sides])
    # The posterior's standard deviation of the distance is 1.7.
    assert (np.sqrt(np.mean((found - expected) ** 2, axis=0)) < [0.1, 0.4, 0.4]).all()


def poisson(value, predicted, args):
    return jax.scipy.stats.poisson.logpmf(value, predicted)


def counter(noise=0.3):
    """A level that wanders between 0 and 3, and gives counts with a background."""
    sensor = dj.Sensor(lambda t, x, args: 0.5 + 4 * x, log_likelihood=poisson)
    return dj.Model(dj.Transition(stay, dj.Gaussian(0.0, std=noise)), sensor, bounds=(0, 3))


@pytest.mark.contract
def test_counts_of_a_bounded_level_match_a_grid():
    values, inside = [0.0, 1.0, np.nan, 0.0, 0.0, 3.0, 0.0], (GRID > 0) & (GRID < 3)
    density, log_likelihood = inside * scipy.stats.norm.pdf(GRID, -0.5), 0.0
    for value in values:
        density = inside * np.convolve(
            density, scipy.stats.norm.pdf(GRID[4000:-4000], 0, 0.3), "same"
        )
        density /= density.sum()
        if not np.isnan(value):
            density *= scipy.stats.poisson.pmf(value, 0.5 + 4 * abs(GRID))
        log_likelihood += np.log(density.sum())
    mean = np.average(GRID, weights=density)
    std = np.sqrt(np.average((GRID - mean) ** 2, weights=density))

    prior = dj.Gaussian(-0.5, std=1.0)
    runs = [step_by_hand(f, counter(), prior, values) for f in filters(2000)]
    assert all(((b.particles >= 0) & (b.particles <= 3)).all() for b, _ in runs)
    found = [(b.mean[0] / std, b.chol[0, 0] / std, ll) for b, ll in runs]
    assert_unbiased(found, [mean / std, 1, log_likelihood], 0.1)
    with pytest.raises(dj.NumericalError, match="no state within its `bounds`"):
        dj.ParticleFilter().init(counter(), dj.Gaussian(-10.0, std=1.0), 0.0)


@pytest.mark.slow
def test_bounds_refuse_a_derivative():
    def log_likelihood(noise):
        problem = counter(noise), dj.Gaussian(1.0, std=1.0), dj.Observations([1.0, 2.0], [1.0, 2.0])
        return dj.run_filter(dj.ParticleFilter(200), *problem).log_likelihood

    with pytest.raises(dj.InputError, match="no derivative for a model with `bounds`"):
        jax.grad(log_likelihood)(0.3)


@pytest.mark.slow
def test_a_sharp_row_on_the_bound_of_a_state_with_an_angle():
    """Kernels that lost what they spill over the bound would give half the likelihood.

    Their shrinkage towards the mean still costs some of it, so the limit is halfway to that.
    """
    sensor = dj.Sensor(lambda t, x, args: x[1], dj.Gaussian(0.0, std=1e-3))
    bounds = ([-np.inf, 5.0], np.inf)
    model = dj.Model(dj.Transition(stay), sensor, space=dj.Space(angles=[0]), bounds=bounds)
    problem = model, dj.Gaussian([3.0, 5.0], std=[0.2, 1.0]), dj.Observations([1.0], [5.0])
    results = [dj.run_filter(f, *problem) for f in filters(2000)]
    found = np.array(
        [(1e3 * (r.mean[0, 1] - 5), 1e3 * r.std[0, 1], r.log_likelihood) for r in results]
    )
    half_normal = scipy.stats.halfnorm
    expected = [half_normal.mean(), half_normal.std(), scipy.stats.norm.logpdf(0)]
    assert (abs(found.mean(axis=0) - expected) < [0.05, 0.05, np.log(2) / 2]).all()


@pytest.mark.slow
def test_a_likelihood_that_is_zero_almost_everywhere():
    """A quantised reading, whose step holds one particle in a thousand."""

    def uniform(value, predicted, step):
        return jnp.where(abs(value - predicted) < step / 2, -jnp.log(step), -jnp.inf)

    def run(step, filter):
        model = dj.Model(dj.Transition(stay), dj.Sensor(stay, log_likelihood=uniform), step)
        belief = filter.init(model, dj.Gaussian(0.0, std=1.0), 0.0)
        belief, row = filter.update(belief, model.measurement(0.0, 1.0))
        return jnp.stack(
            [(belief.mean[0] - 1) / step, belief.chol[0, 0] / step, row.log_likelihood]
        )

    found = [run(0.004, f) for f in filters(2000)]
    assert_unbiased(found, [0, 12**-0.5, scipy.stats.norm.logpdf(1)], [0.03, 0.03, 0.1])
    with pytest.raises(dj.NumericalError, match="too few"):
        run(1e-9, dj.ParticleFilter())
    with pytest.raises(dj.NumericalError, match="steps to zero"):
        jax.jacfwd(run)(1.0, dj.ParticleFilter())
    assert np.isnan(jax.jit(jax.jacfwd(run))(1.0, dj.ParticleFilter())).all()

    def by_the_prior(mean):
        """The likelihood is flat in this setting, which only moves particles across its edge."""
        model = dj.Model(dj.Transition(stay), dj.Sensor(stay, log_likelihood=uniform), 1.0)
        filter = dj.ParticleFilter()
        belief = filter.init(model, dj.Gaussian(mean, std=1.0), 0.0)
        return filter.update(belief, model.measurement(0.0, 1.0))[1].log_likelihood

    with pytest.raises(dj.NumericalError, match="steps to zero"):
        jax.jacfwd(by_the_prior)(0.0)


@pytest.mark.slow
def test_the_gradient_of_a_likelihood_that_falls_to_zero():
    """A third of the particles have a negative rate, at which a count above zero is impossible."""

    def terms(value, rate, gain):
        return value * jnp.log(gain * rate) - gain * rate

    def log_likelihood(settings, filter):
        model = dj.Model(dj.Transition(stay), dj.Sensor(stay, log_likelihood=terms), settings[0])
        prior = dj.Gaussian(settings[1], std=1.0)
        return dj.run_filter(filter, model, prior, dj.Observations([1, 2], [2, 3])).log_likelihood

    def exact(settings):
        rates = settings[0] * GRID[GRID > 0]
        prior = jax.scipy.stats.norm.pdf(GRID[GRID > 0], settings[1])
        return jnp.log(prior @ (rates**5 * jnp.exp(-2 * rates)))

    settings = jnp.array([2.0, 0.4])
    found = [jax.grad(log_likelihood)(settings, f) for f in filters(2000)]
    assert_unbiased(found, jax.grad(exact)(settings), 0.05)


@pytest.mark.parametrize("gain", [0.3, 3.0])
def test_a_rows_std_scales_a_mixture_once(gain):
    noise = dj.Mixture([0.85, 0.15], [0.0, 3.0], [0.04, 9.0])
    model = dj.Model(dj.Transition(stay), dj.Sensor(stay, noise))
    density = residual_density(model.measurement(0.0, 0.5, std=gain * noise.std), jnp.zeros(1))
    parts = scipy.stats.norm.pdf(0.45 + 0.1 / gain, [0, 3], [0.2, 3]) / gain
    np.testing.assert_allclose(density(jnp.array([0.1])), np.log(parts @ [0.85, 0.15]), rtol=1e-12)


@pytest.mark.slow
def test_the_gate_tests_a_likelihood_in_any_units():
    """A Gaussian term has the Kalman filter's NIS. A uniform one rejects only the impossible."""

    def terms(value, predicted, args):
        errors = (value - predicted) / 1e3
        return jnp.stack([-(errors[0] ** 2) / 2, jnp.where(abs(errors[1]) < 5, 0.0, -jnp.inf)])

    model = dj.Model(dj.Transition(stay), dj.Sensor(twice, log_likelihood=terms))
    values = 1e3 * np.array([[2, np.nan], [np.nan, 4], [np.nan, 6.1], [np.nan, 50], [30, np.nan]])
    problem = model, dj.Gaussian(0.0, std=1e3), dj.Observations(np.arange(5.0), values)
    result = dj.run_filter(dj.ParticleFilter(), *problem, gate=0.999)
    np.testing.assert_allclose(result.nis[0], 2, rtol=0.05)
    np.testing.assert_array_equal(result.rejected, [False, False, False, True, True])


@pytest.mark.slow
def test_a_mixture_as_prior_and_noise_with_a_missing_quantity():
    prior = dj.Mixture([0.3, 0.7], [-2.0, 1.0], [0.25, 1.0])
    means, covs = np.array([[0.0, 0.0], [2.0, 1.0]]), np.array([0.01 * np.eye(2), [[4, 1], [1, 1]]])
    sensor = dj.Sensor(twice, dj.Mixture([0.8, 0.2], means, covs))
    values = np.array([[0.2, np.nan], [0.1, -0.1]])
    normal = scipy.stats.multivariate_normal.pdf
    joint = 0.3 * normal(GRID, -2, 0.25) + 0.7 * normal(GRID, 1, 1)
    for row, k in zip(values, (1, 2), strict=True):
        errors = row[None, :k] - GRID[:, None]
        parts = [normal(errors, m[:k], c[:k, :k]) for m, c in zip(means, covs, strict=True)]
        joint *= 0.8 * parts[0] + 0.2 * parts[1]
    runs = [
        step_by_hand(f, dj.Model(dj.Transition(stay), sensor), prior, values) for f in filters(2000)
    ]
    expected = [np.average(GRID, weights=joint), np.log(joint.sum() * 1e-3)]
    assert_unbiased([(b.mean[0], ll) for b, ll in runs], expected, [0.02, 0.15])
