"""A record that comes out of vmap, scan or map is the stack of its lanes."""

import itertools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from support.reference import INF, draw

LANES = np.array([0.0, 0.25, 0.5])
X = draw(0, 1, 4, (3, 12))  # as many rows as lanes, so that a wrong pairing still broadcasts
AGE = np.cos(np.arange(12.0))
STACKERS = {
    "vmap": lambda build: jax.vmap(build)(LANES),
    "jit of vmap": lambda build: jax.jit(jax.vmap(build))(LANES),
    "vmap of jit": lambda build: jax.vmap(jax.jit(build))(LANES),
    "scan": lambda build: jax.lax.scan(lambda _, t: (None, build(t)), None, LANES)[1],
    "map in batches": lambda build: jax.lax.map(build, LANES, batch_size=2),
    "equinox": lambda build: eqx.filter_vmap(build)(LANES),
    "by hand": lambda build: jax.tree.map(lambda *x: jnp.stack(x), *map(build, LANES)),
}


def visible(thing):
    if isinstance(thing, jt.TruncatedNormal | jt.TruncatedLogNormal):
        return thing.mu, thing.sigma, thing.beta, thing.lower, thing.upper, thing.logpdf(2.0)
    if isinstance(thing, jt.Fit):
        return thing.beta, thing.bic, thing.converged, thing.covariance, *visible(thing.dist)
    if isinstance(thing, jt.ModelFit):
        return thing.beta, thing.bic, thing.converged, thing.stderr.beta
    return (thing.mean, thing.variance) if isinstance(thing, jt.Summary) else ()


def assert_is_stack(stacked, lanes):
    """But for axes of length one after the first, which keep arrays of lower rank paired."""
    for view in (jax.tree.leaves, visible):
        for found, *parts in zip(view(stacked), *map(view, lanes), strict=True):
            unit_axes = (1,) * (found.ndim - np.ndim(parts))
            assert found.shape == (len(lanes), *unit_axes, *np.shape(parts[0]))
            rtol, atol = (1e-7, 1e-12) if found.dtype == float else (1e-4, 1e-6)
            np.testing.assert_allclose(np.reshape(found, np.shape(parts)), parts, rtol, atol)


@pytest.mark.parametrize("stack", STACKERS.values(), ids=STACKERS)
def test_distributions_with_every_mix_of_ranks(stack):
    shapes = {0: 0.0, 1: LANES / 2, 2: np.outer(LANES, 1 - LANES)}
    for ranks in [*itertools.product((0, 1), repeat=3), (2, 0, 1), (1, 2, 0)]:
        mu, sigma, lower = map(shapes.get, ranks)

        def build(t, mu=mu, sigma=sigma, lower=lower):
            return jt.TruncatedNormal(t + mu, 1 + 2 * t + sigma, lower - t)

        stacked, lanes = stack(build), list(map(build, LANES))
        assert_is_stack(stacked, lanes)
        assert stacked.batch_shape == (3, *lanes[0].batch_shape)
        each = [(t + mu, 1 + 2 * t + sigma, lower - t) for t in LANES]
        expected = [stats.truncnorm.logpdf(2, (a - m) / s, INF, m, s) for m, s, a in each]
        rebuilt = jt.TruncatedNormal(stacked.mu, stacked.sigma, stacked.lower, stacked.upper)
        np.testing.assert_allclose(
            [stacked.logpdf(2.0), rebuilt.logpdf(2.0)], [expected] * 2, 1e-12
        )


@pytest.mark.parametrize("stack", ["vmap", "scan"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_every_record(stack, dtype):
    @jax.jit
    def build(t):
        x = (X + t).astype(dtype)
        fit, model = jt.fit_lognormal(x, 1), jt.fit_model(x[0], 1, covariates=AGE)
        return {
            "fit": fit,
            "summary": fit.summary,
            "stderr": fit.stderr,
            "jacobian": jt.check_jacobian(fit),
            "interval": jt.confidence_interval(fit, "psi", method="wald"),
            "test": jt.power_law_test(fit),
            "model": model,
            "prediction": model.dist_at(AGE[:3]),
            "intervals": jt.Intervals(x[0], x[0] + 1),
        }

    stacked, lanes = STACKERS[stack](build), list(map(build, LANES))
    for name, thing in stacked.items():
        assert_is_stack(thing, [lane[name] for lane in lanes])


def test_a_stack_can_be_stacked_sliced_stored_and_exported():
    def build(t):
        return jt.TruncatedLogNormal.from_natural(2 + t, LANES, 1.0)

    stacked, expected = jax.vmap(build)(LANES), np.stack([build(t).cdf(2.0) for t in LANES])
    exported = jax.export.export(jax.jit(lambda dist: dist))(stacked).serialize()
    for found in (
        jax.vmap(lambda dist: dist.cdf(2.0))(stacked),
        jax.vmap(jax.vmap(build))(np.stack([LANES, LANES])).cdf(2.0)[1],
        pickle.loads(pickle.dumps(stacked)).cdf(2.0),
        jax.export.deserialize(exported).call(stacked).cdf(2.0),
        jax.vmap(build, out_axes=-1)(LANES[np.array([0, 1, 2, 0])]).cdf(2.0).T[:3],
    ):
        np.testing.assert_allclose(found, expected, 1e-12)
    assert stacked.sample(jax.random.key(0), 2).shape == (2, 3, 3)
    lane = jax.tree.map(lambda leaf: leaf[1], stacked)
    assert jax.tree.structure(lane) == jax.tree.structure(stacked)
    np.testing.assert_allclose(lane.cdf(2.0), expected[1], 1e-12)


def test_jit_tells_a_stack_from_a_batch_of_the_same_arrays():
    stacked = jax.vmap(lambda t: jt.TruncatedNormal(t, jnp.ones(3)))(LANES)
    batch = jt.TruncatedNormal(LANES, np.ones((3, 3)), np.full(3, -INF), np.full(3, INF))
    mu = jax.jit(lambda dist: dist.mu)
    np.testing.assert_array_equal(mu(stacked), np.tile(LANES, (3, 1)).T)
    np.testing.assert_array_equal(mu(batch), np.tile(LANES, (3, 1)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_stack_is_no_more_than_its_arrays(dtype):
    def build(mu, lower):
        return jt.TruncatedNormal(mu, 1.0, lower)

    mu, lower = np.array([[0, 1], [2, 3]], dtype), np.array([0, 10], dtype)
    stack = jax.vmap(build)(mu, lower)
    # A checkpoint is restored like this: saved arrays go into the structure of another object.
    template = jax.tree.structure(jt.TruncatedNormal(np.zeros((2, 2)), 1.0))
    same = [
        stack,
        jt.TruncatedNormal(stack.mu, stack.sigma, stack.lower),
        eqx.tree_at(lambda dist: dist.upper, stack, np.array(INF, dtype)),
        eqx.tree_at(lambda dist: dist.lower, stack, replace_fn=lambda lower: lower + 0),
        eqx.combine(*eqx.partition(stack, eqx.is_array)),
        eqx.filter_vmap(build)(mu, lower),
        eqx.filter_vmap(lambda lane: lane)(stack),
        template.unflatten(map(np.asarray, jax.tree.leaves(stack))),
        jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, stack.batch_shape), stack),
    ]
    means = [dist.mean() for dist in same] + [eqx.filter_vmap(lambda lane: lane.mean())(stack)]
    expected = stats.truncnorm.mean(lower[:, None].astype(float) - mu, INF, mu)
    np.testing.assert_allclose(expected, [[0.7979, 1.2876], [10.1214, 10.1375]], atol=5e-5)
    np.testing.assert_allclose(means, [expected] * len(means), 1e-6)


def test_a_lane_is_a_slice_of_each_array():
    """Axes of length one may be the user's own, so none is ever taken out."""
    column = LANES[:, None]
    batch = jt.TruncatedNormal(np.ones((3, 3)), 1 + column, column, 9 + column)
    stack = jax.vmap(lambda t: jt.TruncatedNormal(np.ones(3), 1 + t, t, 9 + t))(LANES)
    for dist in (batch, stack):
        lower = jax.vmap(lambda lane: lane.lower)(dist)
        np.testing.assert_array_equal(np.asarray(lower), column, strict=True)


def test_the_remedies_for_the_limits_of_mixed_ranks():
    def with_one_shape(mu, lower):
        return jt.TruncatedNormal(*jnp.broadcast_arrays(mu, 1.0, lower, INF))

    mu, lower = np.array([[0.0, 1], [2, 3]]), np.array([0.0, 10])
    by_row = stats.truncnorm.mean(lower[:, None] - mu, INF, mu)
    np.testing.assert_allclose(jax.vmap(with_one_shape, out_axes=1)(mu, lower).mean(), by_row.T)

    template = jax.tree.structure(jt.TruncatedNormal(np.zeros(2), 1.0))
    moved = template.unflatten(jax.tree.leaves(with_one_shape(mu, lower)))
    np.testing.assert_allclose(moved.mean(), stats.truncnorm.mean(lower - mu, INF, mu))

    stack = jax.vmap(lambda mu, lower: jt.TruncatedNormal(mu, 1.0, lower))(mu, lower)
    first = jax.tree.map(lambda leaf: leaf[0], stack)
    last, _ = jax.lax.scan(lambda _, lane: (lane, None), first, stack)
    np.testing.assert_allclose(last.mean(), by_row[1])
