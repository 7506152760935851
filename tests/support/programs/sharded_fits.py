"""Fit sharded arrays. Run alone on virtual devices, or with a port and a process number."""

import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxtrunc as jt

is_distributed = len(sys.argv) > 1
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 1 if is_distributed else 4)
if is_distributed:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), coordinator_bind_address=address, initialization_timeout=60
    )

rng = np.random.default_rng(0)
many, long = np.abs(rng.normal(size=(20_004, 8))), np.abs(rng.normal(size=140_004))
ids = rng.integers(3, size=long.size)


def fit(x, ids=None):
    return jt.fit_normal(x, 0, groups=ids, num_groups=None if ids is None else 3)


def regression(x, covariate):
    """So many rows are taken in chunks."""
    return jt.fit_model(x, 0, covariates=covariate)


def check(axis_type, spec, *arrays, function=fit, reference=fit):
    mesh = jax.make_mesh((jax.device_count(),), ("d",), (axis_type,))
    sharded = [
        jax.make_array_from_callback(x.shape, NamedSharding(mesh, spec), x.__getitem__)
        for x in arrays
    ]
    expected = np.asarray(reference(*arrays).psi)
    if is_distributed:
        found = fit(*sharded).check().psi
    else:
        with jax.set_mesh(mesh):
            compiled = jax.jit(function).lower(*sharded).compile()
        assert not re.search("all-gather|all-to-all", compiled.as_text()), (axis_type, spec)
        result = compiled(*sharded)
        found = result.psi
        if found.ndim:
            np.testing.assert_allclose(result[1].psi, expected[1], atol=1e-9)
    for shard in found.addressable_shards:
        np.testing.assert_allclose(shard.data, expected[shard.index], atol=1e-9)


check(AxisType.Auto, P("d"), many)
check(AxisType.Explicit, P("d"), long)
if not is_distributed:
    check(AxisType.Explicit, P("d"), many, function=jax.vmap(fit))
    check(AxisType.Explicit, P("d"), long, ids)
    check(AxisType.Explicit, P("d"), long, 1.0 * ids, function=regression, reference=regression)
print("same answers")
