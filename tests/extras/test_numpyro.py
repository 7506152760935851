"""The distributions of `jaxtrunc.numpyro` in NumPyro's models and samplers."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density, potential_energy
from scipy import special, stats

import jaxtrunc as jt
import jaxtrunc.numpyro as jtn
from support.reference import INF, approx, draw, finite_difference


@pytest.mark.slow
def test_nuts_with_observed_and_latent_sites_in_plates_and_predictive():
    data = np.exp(draw(0, 0.0, INF, 1500))

    def model(observed=None):
        beta = numpyro.sample("beta", dist.Normal(0, 10))
        psi = numpyro.sample("psi", dist.HalfNormal(10))
        with numpyro.plate("rows", data.size):
            numpyro.sample("x", jtn.TruncatedLogNormal.from_natural(beta, psi, 1), obs=observed)
        with numpyro.plate("latents", 2):
            numpyro.sample("tail", jtn.TruncatedNormal(0, 1, jnp.array([-1.0, 6.0])))

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=1000, progress_bar=False)
    with jax.numpy_dtype_promotion("standard"):  # for NumPyro's own sake
        mcmc.run(jax.random.key(0), data)
    draws = mcmc.get_samples()
    fit = jt.fit_lognormal(data, 1)
    assert draws["psi"].mean() == approx(fit.psi, abs=0.3 * float(fit.stderr.psi))
    assert draws["beta"].std() == approx(fit.stderr.beta, rel=0.25)
    expected = stats.truncnorm([-1, 6], INF)
    assert (abs(draws["tail"].mean(0) - expected.mean()) < 0.2 * expected.std()).all()

    predicted = Predictive(model, draws)(jax.random.key(1))["x"]
    assert predicted.shape == (1000, 1500) and predicted.min() >= 1
    assert np.log(predicted).mean() == approx(np.log(data).mean(), abs=0.01)


@pytest.mark.parametrize(
    ("d", "inside"),
    [
        (jtn.TruncatedNormal(0, 1), (-INF, INF)),
        (jtn.TruncatedNormal(0, 1, 2, INF), (2, INF)),
        (jtn.TruncatedNormal.from_natural(-1, 0, upper=-3), (-INF, -3)),
        (jtn.TruncatedNormal(0, 1, 1, 2), (1, 2)),
        (jtn.TruncatedLogNormal(0, 1), (0, INF)),
        (jtn.TruncatedLogNormal(0, 1, upper=2), (0, 2)),
    ],
)
def test_the_support_maps_onto_the_real_line(d, inside):
    rebuilt = jax.tree.map(lambda leaf: leaf, d)
    mapped = dist.biject_to(rebuilt.support)(jnp.array([-20.0, 0.0, 20.0]))
    assert np.isfinite(mapped).all() and (mapped > inside[0]).all() and (mapped < inside[1]).all()
    assert mapped.min() < max(inside[0] + 1e-6, -19) and mapped.max() > min(inside[1] - 1e-6, 19)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("cls", [jtn.TruncatedNormal, jtn.TruncatedLogNormal])
def test_a_latent_site_whose_bounds_may_be_infinite(cls, dtype):
    lower, upper, z = np.array([[1, 1, -INF, -INF], [3, INF, 3, INF], [0.3, -1, 0.5, 2]], dtype)

    def energy(z, lower, upper):
        def model():
            numpyro.sample("x", cls(dtype(0), dtype(1), lower, upper))

        return potential_energy(model, (), {}, {"x": z})

    def expected_energy(z):
        """For NumPyro's maps: a sigmoid between two ends, and an exponential away from one."""
        is_log = cls is jtn.TruncatedLogNormal
        law, total = stats.lognorm(1) if is_log else stats.norm(), 0
        for t, a, b in zip(z, np.maximum(lower, 0) if is_log else lower, upper, strict=True):
            a, b, share = float(a), float(b), special.expit(t)
            if np.isfinite(a) and np.isfinite(b):
                x, slope = a + (b - a) * share, (b - a) * share * (1 - share)
            elif np.isfinite(a) or np.isfinite(b):
                x, slope = a + np.exp(t) if np.isfinite(a) else b - np.exp(t), np.exp(t)
            else:
                x, slope = t, 1
            total -= np.log(law.pdf(x) * slope / (law.cdf(b) - law.cdf(a)))
        return total

    with jax.numpy_dtype_promotion("standard"):  # for NumPyro's own sake
        value, gradient = jax.jit(jax.value_and_grad(energy))(z, lower, upper)
        known_ends = jax.jit(lambda z: energy(z, lower, upper))(z)
        transform = dist.biject_to(cls(0, 1, lower, upper).support)
        np.testing.assert_allclose(jax.jit(lambda t: t.inv(t(z)))(transform), z, 1e-5)
    assert (value, known_ends) == approx([expected_energy(z.astype(float))] * 2, rel=1e-5)
    np.testing.assert_allclose(gradient, finite_difference(expected_energy, z.astype(float)), 1e-4)


def test_an_infinite_bound_that_is_made_inside_jit():
    def energy(z):
        def model():
            numpyro.sample("x", jtn.TruncatedNormal(0.0, 1.0, 0.0, jnp.full(2, jnp.inf)))

        return potential_energy(model, (), {}, {"x": z})

    z = np.array([0.3, -1])
    expected = -(stats.halfnorm.logpdf(np.exp(z)) + z).sum()
    assert (energy(z), jax.jit(energy)(z)) == approx([expected] * 2)


@pytest.mark.parametrize(("name", "side"), [("lower", 1), ("upper", -1)])
def test_one_traced_bound_maps_as_a_known_one_does(name, side):
    @jax.jit
    def at_zero(bound):
        support = jtn.TruncatedNormal(0.0, 1.0, **{name: bound}).support
        moved = dist.transforms.AffineTransform(1.0, 2.0, domain=support).codomain
        return dist.biject_to(support)(0.0), dist.biject_to(moved)(0.0), support.feasible_like(0.0)

    assert at_zero(0.5) == approx([0.5 + side, 2 + side, 0.5 + side])
    assert at_zero(-side * INF)[0] == 0


@pytest.mark.parametrize("validate_args", [False, True])
def test_masking_does_not_depend_on_validation(validate_args):
    d = jtn.TruncatedNormal(0, 1, 1, 2, validate_args=validate_args)
    x = np.array([0.5, 1.0, 1.5, 2.5])
    np.testing.assert_allclose(d.log_prob(x), stats.truncnorm.logpdf(x, 1, 2))


def test_distributions_pass_through_jit_and_vmap():
    mu = jnp.array([0.0, 1.0])
    batch = jax.vmap(lambda mu: jtn.TruncatedNormal(mu, 1, mu + 1))(mu)
    np.testing.assert_allclose(jax.jit(lambda d: d.mean)(batch), mu + stats.truncnorm.mean(1, INF))


@pytest.mark.parametrize("in_plate", [False, True])
def test_a_site_inside_scan_is_the_stack_of_its_steps(in_plate):
    mu, sigma = np.arange(3.0), np.array([1.0, 2, 3])
    x = np.linspace(2.1, 4, 18).reshape(3, 2, 3) if in_plate else 2.5 + np.eye(3)

    def step(carry, inputs):
        with numpyro.plate("rows", 2, dim=-2) if in_plate else contextlib.nullcontext():
            site = jtn.TruncatedNormal(inputs[0], sigma, inputs[0] - 1)
            return carry, numpyro.sample("x", site, obs=inputs[1])

    total, trace = log_density(lambda: scan(step, 0.0, (mu, x)), (), {}, {})
    mu = mu.reshape(3, *(1,) * (x.ndim - 1))
    expected = stats.truncnorm.logpdf(x, -1 / sigma, INF, mu, sigma)
    site = trace["x"]["fn"]
    assert site.batch_shape == x.shape and total == approx(expected.sum())
    np.testing.assert_allclose(site.log_prob(x), expected)
    assert site.support(mu - 1).all() and not site.support(mu - 1.1).any()


@pytest.mark.parametrize("cls", [jtn.TruncatedNormal, jtn.TruncatedLogNormal])
@pytest.mark.parametrize("bounds", [(1.0, None), (None, 1.0), (1.0, 2.0)])
def test_a_mixture_has_its_density_on_a_bound(cls, bounds):
    parts = [cls(mu, 1.0, *bounds, validate_args=False) for mu in (0.0, 2.0)]
    weights = dist.Categorical(jnp.array([0.5, 0.5]))
    mixture = dist.MixtureGeneral(weights, parts, support=parts[0].support)
    a, b = (
        end if x is None else (x if cls is jtn.TruncatedNormal else np.log(x))
        for x, end in zip(bounds, (-INF, INF), strict=True)
    )
    y, mu = (1.0 if cls is jtn.TruncatedNormal else 0.0), np.array([0, 2])
    expected = stats.truncnorm.pdf(y, a - mu, b - mu, mu).mean()
    assert mixture.log_prob(jnp.array(1.0)) == approx(np.log(expected))


@pytest.mark.parametrize(
    ("build", "arguments"),
    [
        (jtn.TruncatedNormal, (0, -1)),
        (jtn.TruncatedNormal, (np.nan, 1)),
        (jtn.TruncatedNormal, (0, 1, 2, 1)),
        (jtn.TruncatedNormal.from_natural, (1, -1, 0)),
        (jtn.TruncatedLogNormal, (0, 1, -1)),
        (jtn.TruncatedLogNormal.from_natural, (1, 0, 1)),
    ],
)
def test_validation_is_done_when_asked_for(build, arguments):
    with pytest.raises(ValueError, match="invalid parameters"):
        build(*arguments, validate_args=True)
    assert np.isnan(build(*arguments).log_prob(1.5))


def test_a_support_that_may_be_unbounded_prints_its_whole_name():
    ends = jnp.array([1, INF])
    bounds = {"AtLeast": (-ends, None), "AtMost": (None, ends), "Between": (-ends, ends)}
    for name, (lower, upper) in bounds.items():
        assert repr(jtn.TruncatedNormal(0, 1, lower, upper).support).startswith(f"{name}(")


def test_the_divergence_and_the_mode_are_registered():
    mu = jnp.array([0.0, 1.0])
    p, q = jtn.TruncatedLogNormal(mu, 0.5), jtn.TruncatedLogNormal(2.0, 1.5)
    expected = np.asarray(dist.kl_divergence(dist.Normal(mu, 0.5), dist.Normal(2.0, 1.5)))
    np.testing.assert_allclose(dist.kl_divergence(p, q), expected, 1e-12)
    p, q = jtn.TruncatedNormal(mu, 0.5), jtn.TruncatedNormal(2.0, 1.5)
    total = dist.kl_divergence(p.to_event(), q.expand([2]).to_event())
    np.testing.assert_allclose(total, expected.sum(), 1e-12)
    np.testing.assert_array_equal(jtn.TruncatedNormal(mu, 1.0, 0.5).mode, [0.5, 1])
