"""Two passes over the data: one finds each group's centre and range, one its moments."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._base.batching import with_automatic_sharding
from jaxtrunc._base.compiling import compiled
from jaxtrunc._base.derivatives import with_derivative
from jaxtrunc._base.family import Family, check_option, to_y
from jaxtrunc._base.pytree import broadcast
from jaxtrunc._data.arrays import Array, cast, float_dtype
from jaxtrunc._data.ragged import Ragged
from jaxtrunc._data.reductions import Rows
from jaxtrunc._data.rounding import warn_if_spread_is_lost
from jaxtrunc._data.sample import Sample, check_groups, pad_to_bucket, read_sample
from jaxtrunc._data.summary import Summary, shape_from_power_means

# Only an unused value can be this many ranges from the mean: it is padding.
_PADDING_DISTANCE = 1e6


def summarize(
    data: Any,
    *,
    family: Family = "normal",
    weights: Any = None,
    where: Any = None,
    groups: Any = None,
    num_groups: int | None = None,
) -> Summary:
    """Reduce data to the `Summary` that a fit needs. The arguments are those of `fit_normal`.

    Summaries of chunks merge, so data of any size fit in constant memory. Bad values do not
    raise here: they are counted, and `fit_summary` reports them.

    Examples:
        >>> total = jt.summarize([])
        >>> for chunk in ([1, 2, 3, 4], [5], [6, 7, 8, 9]):
        ...     total = total.merge(jt.summarize(chunk))
        >>> print(f"{jt.fit_summary(total, upper=10).mu:.4f}")
        5.3238
    """
    return summarize_sample(read_sample(data, weights, where, groups), family, num_groups)


def summarize_sample(sample: Sample, family: Family, num_groups: int | None = None) -> Summary:
    """`summarize` for arguments that are already arrays."""
    ready, num_groups = make_ready(sample, family, num_groups)
    summary = summarize_ready(ready, family, num_groups)
    warn_if_spread_is_lost(sample, summary)
    return summary


def make_ready(sample: Sample, family: Family, num_groups: int | None) -> tuple[Sample, int | None]:
    """The checks, cast and padding that come before the compiled passes."""
    check_option("family", family, Family)
    sample, num_groups = check_groups(sample, num_groups)
    values = cast(sample.values, float_dtype(sample.values))
    return pad_to_bucket(sample._replace(values=values)), num_groups


@compiled("family", "num_groups")
def summarize_ready(sample: Sample, family: Family, num_groups: int | None) -> Summary:
    """The compiled part of `summarize`."""
    sample = broadcast(sample)
    batch_rank = sample.values.ndim - 1
    if num_groups is None:
        function = functools.partial(_summarize_layout, family=family, layout=Rows())
    else:
        function = functools.partial(_summarize_ragged, family=family, num_groups=num_groups)
        for _ in range(batch_rank):
            function = jax.vmap(function)
    return with_automatic_sharding(function, (sample,), batch_rank)


def _summarize_ragged(sample: Sample, family: Family, num_groups: int) -> Summary:
    ids = jnp.asarray(sample.groups)
    if ids.dtype != jnp.int32:  # a plain cast could wrap a bad id into range
        ids = jnp.clip(ids.astype(int), -1, num_groups).astype(jnp.int32)
    sample = sample._replace(groups=ids)

    def bad_ids(part: Sample) -> list[jax.Array]:
        ids, unmasked = jnp.asarray(part.groups), True if part.where is None else part.where
        return [(is_bad & unmasked).astype(jnp.int32) for is_bad in (ids < 0, ids >= num_groups)]

    too_low, too_high = Rows().reduce(bad_ids, ["add", "add"], sample)
    summary = _summarize_layout(sample, family, Ragged(max(num_groups, 1)))
    summary = dataclasses.replace(summary, num_bad_ids=(too_low + too_high).astype(jnp.int32))
    return jax.tree.map(lambda leaf: leaf[:num_groups], broadcast(summary))


def _summarize_layout(sample: Sample, family: Family, layout: Rows | Ragged) -> Summary:
    fixed = jax.lax.stop_gradient(sample)
    survey = functools.partial(_survey_terms, family)
    n, total, minimum, maximum = layout.reduce(survey, ["add", "add", "min", "max"], fixed)
    # Any fault spoils its group's total, so clean data need no pass to count them.
    bad_values, bad_weights = jax.lax.cond(
        jnp.isfinite(total).all(),
        lambda: [jnp.zeros_like(n)] * 2,
        lambda: layout.reduce(functools.partial(_fault_terms, family), ["add", "add"], fixed),
    )
    bad_values, bad_weights = bad_values.astype(jnp.int32), bad_weights.astype(jnp.int32)
    smallest, largest = to_y(minimum, family), to_y(maximum, family)
    # The clip makes the deviations of constant data exactly zero.
    origin = jnp.clip(total / n, smallest, largest)
    origin = jnp.where((bad_values == 0) & jnp.isfinite(origin), origin, 0)
    # In units of the range, no power overflows.
    unit = largest - smallest
    unit = jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)

    n, *sums = _power_sums(family, layout, sample, n, origin, 1 / unit)
    # Bad values are dropped here, group by group: testing each value again would cost more.
    is_sound = (bad_values == 0) & jnp.isfinite(sums[-1])
    inverse_n = 1 / jnp.where(n > 0, n, 1)
    means = tuple(jnp.where(is_sound, value, 0) * inverse_n for value in sums)
    return Summary(
        n,
        origin,
        *shape_from_power_means(means, unit),
        minimum,
        maximum,
        bad_values,
        bad_weights,
        jnp.zeros_like(bad_values),
        family,
    )


def _in_use(sample: Sample) -> tuple[jax.Array, jax.Array]:
    """Which values are unmasked with a positive weight, and which unmasked weights are bad."""
    unmasked = jnp.ones_like(sample.values, bool) if sample.where is None else sample.where
    unmasked = jnp.asarray(unmasked)
    if sample.weights is None:
        return unmasked, jnp.zeros_like(unmasked)
    bad_weight = unmasked & ~((sample.weights >= 0) & (sample.weights < jnp.inf))
    return unmasked & ~bad_weight & (sample.weights > 0), bad_weight


def _y(x: Array, family: Family) -> Array:
    return x if family == "normal" else jnp.log(x)


def _survey_terms(family: Family, sample: Sample) -> list[jax.Array]:
    in_use, bad_weight = _in_use(sample)
    y = _y(sample.values, family)
    weight = jnp.ones_like(y) if sample.weights is None else sample.weights
    return [
        jnp.where(in_use, weight, 0),
        jnp.where(bad_weight, jnp.nan, jnp.where(in_use, weight * y, 0)),
        jnp.where(in_use, sample.values, jnp.inf),
        jnp.where(in_use, sample.values, -jnp.inf),
    ]


def _fault_terms(family: Family, sample: Sample) -> list[jax.Array]:
    in_use, bad_weight = _in_use(sample)
    bad_value = in_use & ~jnp.isfinite(_y(sample.values, family))
    return [fault.astype(sample.values.dtype) for fault in (bad_value, bad_weight)]


def _power_terms(d: Array, weights: Array | None, counts: jax.Array) -> list[jax.Array]:
    """weight * d**k for k = 0 to 4."""
    d = jnp.where(counts, d, 0)
    weight = jnp.ones_like(d) if weights is None else jnp.where(counts, weights, 0)
    return list(itertools.accumulate([weight, d, d, d, d], jnp.multiply))


def _power_sums_jvp(
    family: Family, layout: Rows | Ragged, primals: Any, tangents: Any
) -> tuple[list[jax.Array], list[jax.Array]]:
    sample, _, *frame = primals
    origin, inverse_unit = (layout.spread(sample, x) for x in frame)
    # A weight of zero has a derivative too. Bad values and far-off padding have none.
    counts = jnp.abs(_y(sample.values, family) - origin) * inverse_unit < _PADDING_DISTANCE
    counts &= ~_in_use(sample)[1]
    if sample.where is not None:
        counts &= sample.where

    def plain_sums(values: jax.Array, weights: jax.Array | None) -> list[jax.Array]:
        d = (_y(jnp.where(counts, values, 1), family) - origin) * inverse_unit
        return [layout.plain_sum(sample, term) for term in _power_terms(d, weights, counts)]

    _, changes = jax.jvp(plain_sums, sample[:2], tangents[0][:2])
    return _power_sums(family, layout, *primals), changes


@with_derivative(_power_sums_jvp, static=(0, 1))
def _power_sums(
    family: Family,
    layout: Rows | Ragged,
    sample: Sample,
    n: jax.Array,
    origin: jax.Array,
    inverse_unit: jax.Array,
) -> list[jax.Array]:
    """Weighted sums of the powers 0 to 4 of the scaled deviations. The first is `n`."""

    def terms(part: Sample, origin: jax.Array, inverse_unit: jax.Array) -> list[jax.Array]:
        d = (_y(part.values, family) - origin) * inverse_unit
        return _power_terms(d, part.weights, _in_use(part)[0])[1:]

    return [n, *layout.reduce(terms, ("add",) * 4, sample, origin, inverse_unit)]
