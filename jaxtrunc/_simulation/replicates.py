"""The driver of every simulation. It owns the chunks, their keys, the limits and the progress bar.

Replicates run in chunks, so that memory does not grow with their number. A chunk's draws depend on
the key and on its own number and size, so chunks may run in any order, on any thread or under jit.
That size is a standard one, and on the host so is the number of groups. So simulations of nearby
sizes share their programs.
"""

import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from jaxtrunc._base import (
    ARRAY_TYPES,
    Status,
    Storable,
    bundle,
    is_converged,
    is_shared,
    is_traced,
    needs_extra,
    p_value_text,
    record,
    static,
    with_outside_fields,
)
from jaxtrunc._data import Sample
from jaxtrunc._fit import Fit
from jaxtrunc._runtime import (
    MeshAxes,
    Work,
    allows_nan,
    blockwise,
    can_fetch,
    can_use_numpy,
    cropped,
    fetch,
    fine_standard_length,
    fori_loop,
    is_inside_jit,
    is_on_host,
    joined,
    mesh_axes,
    numpy_views,
    share_among_threads,
    to_jax,
    with_standard_axes,
)
from jaxtrunc._simulation.refusals import marked

T = TypeVar("T")


# ---- The result of a test ------------------------------------------------------------------------


@record
class HypothesisTest(Storable):
    """The result of `power_law_test`, `goodness_of_fit` or `homogeneity_test`.

    The first two are NaN for groups that did not converge.

    Attributes:
        statistic: Larger values speak against the null hypothesis.
        p_value: The probability under the null of a statistic at least as large. It is zero if
            it is too small for its dtype, and then prints as a bound.
    """

    statistic: jax.Array
    p_value: jax.Array

    def __repr__(self) -> str:
        p_value = repr(self.p_value)
        if isinstance(self.p_value, jax.Array | np.ndarray) and can_fetch(self.p_value):
            values = fetch(self.p_value)
            if values.dtype.kind == "f" and (values == 0).any():
                formats: Any = {"float_kind": functools.partial(p_value_text, digits=8)}
                p_value = np.array2string(values, separator=", ", formatter=formats)
        return f"{type(self).__name__}(statistic={self.statistic!r}, p_value={p_value})"


def likelihood_ratio_p_values(statistic: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the asymptotic p-values of psi = 0: against psi > 0, and against psi != 0.

    The second is from chi-square(1), and the first from an equal mixture of that and zero.
    """
    two_sided = erfc(jnp.sqrt(statistic / 2))
    return jnp.where(statistic == 0, 1, two_sided / 2), two_sided


# ---- The driver ----------------------------------------------------------------------------------

# Values drawn at once, unless one replicate of the whole batch is larger.
VALUES_PER_CHUNK = 2**19
# Python cannot interrupt a program, so a chunk draws about this many values, which takes a second,
# unless its fewest replicates have more.
_DRAWS_PER_CHUNK = 2**25
# The values that a simulation may draw for one sample, and in all. More would take hours.
_MOST_DRAWS_A_SAMPLE, _MOST_DRAWS = 1e10, 1e11
# The most refits in all, however few values each has.
_MOST_REFITS = 1e10
# A sample's size must fit an int32, with room for padding.
_LARGEST_SAMPLE = 2.0**30


@bundle
class ReplicateChunk:
    """Some replicates of a simulation, which are drawn and refitted at once.

    Attributes:
        whole_key: The key of the whole simulation.
        index: The number of this chunk, from zero.
        count: How many replicates the whole simulation has.
        size: How many each chunk has.
    """

    whole_key: jax.Array
    index: Any
    count: Any
    size: int = static()

    @property
    def key(self) -> jax.Array:
        """The key of this chunk's draws."""
        return jax.random.fold_in(self.whole_key, self.index)

    @property
    def is_wanted(self) -> jax.Array:
        """Whether each replicate is within the count, which the last chunk may run beyond."""
        return self.index * self.size + np.arange(self.size, dtype=np.int32) < self.count

    def work(self, values_per_replicate: float, num_passes: float = 1) -> Work:
        """Return the work of a program that makes these passes over each chunk's values."""
        num_chunks = math.inf if is_traced(self) else math.ceil(self.count / self.size)
        return Work(self.size * values_per_replicate, num_chunks * num_passes)


class Cost(NamedTuple):
    """What one replicate takes.

    Attributes:
        draws: The time for its longest sample, in units of one continuous draw. Under jit this may
            be traced.
        num_samples: How many samples it has.
        values_held: How many values it holds in memory at once. This must follow from shapes
            alone, so that it decides the same chunks under jit.
        remedy: What to tell a user who asks for too much.
        least_chunk: The fewest replicates that are worth the fixed cost of a chunk.
    """

    draws: Any
    num_samples: int
    values_held: float
    remedy: str
    least_chunk: float = 1


class Simulation:
    """How to draw, refit and measure replicates. Results have the replicates on a first axis.

    A subclass is a frozen dataclass. Nothing is drawn for the groups of its `fit` that did not
    converge, which is also how a group is refused under jit. If the fit is a batch, the simulation
    is a `bundle`, and each of its arrays that is not `Shared` begins with the batch's axes.
    """

    fit: Any
    observed: Any  # for a test, the statistic of the data themselves

    def cost(self) -> Cost:
        """Return what one replicate takes, which decides the chunks and the limits."""
        raise NotImplementedError

    def draw(self, chunk: ReplicateChunk) -> Any:
        """Return the chunk's samples, in whatever form `refit` and `measure` need."""
        raise NotImplementedError

    def refit(self, samples: Any) -> Any:
        """Return the fit of each sample."""
        raise NotImplementedError

    def measure(self, samples: Any, refits: Any) -> Any:
        """Return the fits for a bootstrap, or a test's statistics, with NaN for a failed refit."""
        return refits

    def run(self, chunk: ReplicateChunk) -> Any:
        samples = self.draw(chunk)
        return self.measure(samples, self.refit(samples))

    def count_smaller(self, chunk: ReplicateChunk) -> jax.Array:
        """Return for each group how many of the chunk's statistics are below the observed one."""
        simulated, threshold = numpy_views((self.run(chunk), tie_threshold(self.observed)))
        is_wanted = chunk.is_wanted.reshape(-1, *(1,) * threshold.ndim)
        return ((simulated < threshold[None]) & is_wanted).sum(0, dtype=np.int32)


def tie_threshold(observed: jax.Array) -> jax.Array:
    """Return the observed statistic less a margin, so that one equal to rounding is not smaller."""
    return numpy_views(observed) * (1 - float(np.finfo(observed.dtype).eps) ** 0.5)


def padded_num_groups(fit: Fit) -> int:
    """Return the number of groups once the batch is padded. Under jit it is planned for as many."""
    return fine_standard_length(math.prod(fit.shape))


def axes_of_fit(fit: Fit, *_: Any) -> MeshAxes:
    """Return the mesh axes of a program's result for each group of its first argument."""
    return mesh_axes(fit)


def axes_of_replicates(fit: Fit, *_: Any) -> MeshAxes:
    """Return the mesh axes of a program's replicates of each group, on a new first axis."""
    return (None, *mesh_axes(fit))


@allows_nan
def replicated_fits(simulation: Simulation, key: jax.Array, count: int, progress: bool) -> Any:
    """Return the refits on a new last axis of the batch. A failed group's have its status."""
    simulation, chunks = _planned(simulation, key, count)
    parts: list[Any]
    if is_traced(simulation, key):
        stacked = jax.lax.map(lambda index: simulation.run(chunks.at(index)), chunks.numbers)
        parts = [jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), stacked)]
    else:
        parts = [None] * chunks.numbers.size
        _run_concrete(
            simulation, type(simulation).run, parts.__setitem__, chunks, progress, batch_axis=1
        )
    fits, status = joined(parts, count, to=len(simulation.fit.shape)), simulation.fit.status
    fits = with_outside_fields(fits, simulation.fit)
    if not is_traced(status) and is_converged(numpy_views(status)).all():
        return fits
    inherited = _inherited_status(numpy_views(status)[..., None], fits.status)
    return dataclasses.replace(fits, status=inherited)


@allows_nan
def simulated_test(
    simulation: Simulation, key: jax.Array, count: int, progress: bool
) -> HypothesisTest:
    """Return the test. Its p-value is the share of `count` statistics that reach the observed.

    The observed sample counts as one more draw, and a failed refit as one at least as large. Both
    keep the p-value from being too small.
    """
    simulation, chunks = _planned(simulation, key, count)
    observed = simulation.observed
    if is_traced(simulation.fit.status):
        observed = jnp.where(simulation.fit.converged, observed, jnp.nan)
    num_smaller: Any
    if is_traced(simulation, key):
        count_in = simulation.count_smaller
        none = jnp.zeros_like(jax.eval_shape(count_in, chunks.at(np.int32(0))))
        stop = np.int32(chunks.numbers.size)
        num_smaller = fori_loop(np.int32(0), stop, lambda i, x: x + count_in(chunks.at(i)), none)
    else:
        num_smaller = 0

        def add(_: int, part: jax.Array) -> None:
            nonlocal num_smaller
            num_smaller = num_smaller + part

        _run_concrete(
            simulation, type(simulation).count_smaller, add, chunks, progress, batch_axis=0
        )
    observed, num_smaller = numpy_views((observed, num_smaller))
    p_value = (count + 1 - num_smaller).astype(observed.dtype) / (count + 1)
    # This carries a NaN over to the p-value, for NumPy's arrays and JAX's alike.
    zero_or_nan = observed.clip(0, 0)
    return to_jax(HypothesisTest(observed, p_value + zero_or_nan))


@dataclasses.dataclass(frozen=True)
class _Chunks:
    """All the chunks of a simulation."""

    key: jax.Array
    count: int
    size: int

    @property
    def numbers(self) -> np.ndarray:
        return np.arange(math.ceil(self.count / self.size), dtype=np.int32)

    def at(self, index: Any) -> ReplicateChunk:
        return ReplicateChunk(self.key, index, np.int32(self.count), self.size)


def _planned(simulation: Any, key: jax.Array, count: int) -> tuple[Simulation, _Chunks]:
    """Refuse a simulation that would take hours, and cut the rest into equal chunks."""
    cost = simulation.cost()
    count = int(count)
    if (num_refits := count * cost.num_samples) > _MOST_REFITS:
        raise ValueError(
            f"This simulation would make {num_refits:.3g} fits, which is too slow: the limit is "
            f"{_MOST_REFITS:.0e}. Ask for fewer replicates, or take fewer groups at a time."
        )
    draws = cost.draws if is_traced(cost.draws) else float(cost.draws)
    total = draws * float(num_refits)
    is_slow = (draws >= min(_MOST_DRAWS_A_SAMPLE / count, _LARGEST_SAMPLE)) | (total >= _MOST_DRAWS)
    if is_traced(is_slow):
        fit = marked(simulation.fit, is_slow, Status.TOO_MANY_DRAWS)
        simulation = dataclasses.replace(simulation, fit=fit)
    elif draws >= _LARGEST_SAMPLE and (draws == math.inf or draws * count < _MOST_DRAWS_A_SAMPLE):
        raise ValueError(
            "A sample has too many values to draw one by one: the limit is 1e9, or 8e6 distinct "
            "values in float32 for counts, or for goodness_of_fit with weights or ids. Resample a "
            "frequency table by passing data and weights=, or use the asymptotic results."
        )
    elif is_slow:
        raise ValueError(
            f"This simulation would draw {total:.3g} values, which is too slow: the limits are "
            f"{_MOST_DRAWS_A_SAMPLE:.0e} for a sample and {_MOST_DRAWS:.0e} in all. {cost.remedy}"
        )
    largest = max(VALUES_PER_CHUNK // max(cost.values_held, 1), 1)
    if not is_traced(draws):
        interruptible = max(
            _DRAWS_PER_CHUNK / max(draws * cost.num_samples, 1), cost.least_chunk, 1
        )
        # This is a power of two, so that nearby sample sizes share their programs.
        largest = min(largest, 2 ** int(math.log2(interruptible)))
    size = fine_standard_length(math.ceil(count / math.ceil(count / largest)))
    return simulation, _Chunks(key, count, size)


def _run_concrete(
    simulation: Simulation,
    run: Callable[[Any, ReplicateChunk], T],
    keep: Callable[[int, T], None],
    chunks: _Chunks,
    progress: bool,
    batch_axis: int,
) -> None:
    """Run each chunk and `keep` its result, whose batch begins at `batch_axis`.

    No two calls of `keep` overlap.
    """
    lock, (first, *others) = threading.Lock(), chunks.numbers
    shape, is_padded = simulation.fit.shape, can_use_numpy(simulation)
    if is_padded:
        simulation = _with_standard_batch(simulation)

    def without_padding(array: Any) -> np.ndarray:
        if not shape:
            return fetch(array)
        real = fetch(array)[(*[slice(None)] * batch_axis, slice(math.prod(shape)))]
        return real.reshape(*real.shape[:batch_axis], *shape)

    def work(numbers: Iterable[Any]) -> None:
        for number in numbers:
            result = jax.block_until_ready(run(simulation, chunks.at(number)))
            if is_padded:
                result = jax.tree.map(without_padding, result)
            with lock:
                keep(number, result)
                advance()

    with _progress_bar(chunks.numbers.size, progress) as advance:
        work([first])  # alone, since it compiles the programs
        # Programs that span several devices could deadlock if two threads started them, and a
        # trace belongs to its thread.
        if is_on_host(simulation, chunks.key) and not is_inside_jit():
            share_among_threads(work, others)
        else:
            work(others)


def _with_standard_batch(simulation: Simulation) -> Simulation:
    """Return a simulation on the host with its batch flattened, and padded with its last group."""
    rank = len(simulation.fit.shape)
    if rank == 0:
        return simulation

    def padded(leaf: Any) -> Any:
        if not isinstance(leaf, ARRAY_TYPES):
            return leaf
        flat = np.asarray(leaf).reshape(math.prod(leaf.shape[:rank]), *leaf.shape[rank:])
        return with_standard_axes(flat, slice(1))

    return jax.tree.map(padded, simulation, is_leaf=is_shared)


@contextlib.contextmanager
def _progress_bar(length: int, is_shown: bool) -> Iterator[Callable[[], Any]]:
    """Show a bar of this length if asked to, and yield the function that moves it on by one."""
    if not is_shown:
        yield lambda: None
        return
    with needs_extra("progress", "progress=True"):
        from tqdm.auto import tqdm
    with tqdm(total=length, desc="Simulating", unit="chunk") as bar:
        yield bar.update


@blockwise()
def _inherited_status(of_group: jax.Array, own: jax.Array) -> jax.Array:
    return jnp.where(is_converged(of_group), own, of_group)


def of_each_group(program: Callable[..., Any], fit: Fit, sample: Sample, *options: Any) -> Any:
    """Run a program that has results for each group, on a standard size of batch if on the host."""
    if not fit.shape or not can_use_numpy(fit, sample):
        return program(fit, sample, *options)
    longer = with_standard_axes(fit, slice(None)), with_standard_axes(sample, slice(-1))
    return cropped(program(*longer, *options), fit.shape)
