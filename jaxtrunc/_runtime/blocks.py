"""Run a program on host arrays of any size, in blocks of a few fixed shapes.

The leading axes of a batch are flattened into rows. A few threads take a block of rows at a time,
bring it to where JAX can read it, pad it to a standard shape, and store its results in arrays of
the full size. Calls share nothing, and Ctrl-C takes effect within a block.
"""

import contextlib
import contextvars
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import ARRAY_TYPES, bundle, common_shape, size_of, static
from jaxtrunc._runtime.compiling import Program, Work, vmap_size
from jaxtrunc._runtime.fusion import fused
from jaxtrunc._runtime.padding import can_use_numpy, coarse_standard_length, padded, standard_shape
from jaxtrunc._runtime.placement import (
    ALIGNMENT,
    aligned_empty,
    fetch,
    has_accelerator,
    is_aligned,
    is_on_host,
    to_jax,
    where_arguments_are,
)
from jaxtrunc._runtime.sharding import mesh_axes

T = TypeVar("T")


# ---- Reading rows in place -----------------------------------------------------------------------
# JAX copies any NumPy array that does not start at an aligned address, and a large one seldom does.
# For work as light as a sum, that copy costs more than the work, and so would padding the rows. So
# the program gets a slice of the array that starts a few values early, at an aligned address, and
# the offset of each row within it.


@bundle
class FlatBlock:
    """An array of shape (*starts.shape, width), whose rows lie in the vector `values`.

    Attributes:
        values: It is `ALIGNMENT` bytes longer than the array, wherever the rows lie.
        starts: The position of each row's first value.
        lengths: How many values each row has, or one number for all. The rest of its width is
            padding, which holds whatever comes next in `values`.
        width: The length of the array's last axis.
    """

    values: Any
    starts: Any
    lengths: Any
    width: int = static()

    @classmethod
    def of(
        cls,
        source: np.ndarray,
        part: slice,
        starts: np.ndarray,
        lengths: Any,
        width: int,
        dtype: np.dtype,
    ) -> "FlatBlock":
        """Return the block of rows that lie in `source[part]`, as a view wherever that is possible.

        `starts` are positions in that part once it is flattened. The part must hold only these
        rows, so that `values` has room for `width` entries from every start.
        """
        size = starts.size * width + ALIGNMENT // dtype.itemsize
        wanted = source[part]
        if source.dtype == dtype and source.flags.c_contiguous and source.flags.aligned:
            skip = wanted.ctypes.data % ALIGNMENT // dtype.itemsize
            first = part.start * math.prod(source.shape[1:]) - skip
            if first >= 0 and first + size <= source.size:
                return cls(source.reshape(-1)[first : first + size], starts + skip, lengths, width)
        values = aligned_empty((size,), dtype)
        with np.errstate(over="ignore"):  # A value too large for the dtype is reported as infinite.
            values[: wanted.size].reshape(wanted.shape)[...] = wanted
        values[wanted.size : wanted.size + width] = 0  # No row reaches further.
        return cls(values, starts, lengths, width)

    def array(self) -> jax.Array:
        def row_from(start: jax.Array) -> jax.Array:
            return jax.lax.dynamic_slice_in_dim(
                self.values, start, self.width, allow_negative_indices=False
            )

        return jax.vmap(row_from)(self.starts.ravel()).reshape(*self.starts.shape, self.width)

    def is_within_row(self) -> jax.Array:
        """Return a mask of the array's shape, which is False for the padding."""
        shape, dtype = (*self.starts.shape, self.width), self.values.dtype
        # Half-integers stay a constant array. XLA would replace integers by an iota, which a CPU
        # compares several times more slowly.
        middles = jnp.broadcast_to(np.arange(0.5, self.width, dtype=dtype), shape)
        return middles < jnp.broadcast_to(self.lengths, shape[:-1])[..., None].astype(dtype)


def with_block_arrays(tree: T) -> T:
    """Return the tree with each `FlatBlock` replaced by the array that it holds.

    XLA fuses this with the work on the array, except across a loop, so call it inside the loop.
    """

    def is_block(leaf: Any) -> bool:
        return isinstance(leaf, FlatBlock)

    return jax.tree.map(lambda x: x.array() if is_block(x) else x, tree, is_leaf=is_block)


# ---- Cutting host arrays into blocks -------------------------------------------------------------

Shape = tuple[int, ...]
# Given the rows of a block, this returns one array's part of that block.
BlockReader = Callable[[slice], Any]


class BatchRows(NamedTuple):
    """A batch seen as rows: the `leading` axes number them, and each has the shape `row`.

    A program gets each row in the shape `padded_row`, which nearby shapes share.
    """

    leading: Shape
    row: Shape
    padded_row: Shape

    @classmethod
    def of(cls, arrays: list[np.ndarray], shape: Shape, sample_axes: int) -> "BatchRows":
        """Return the view with the most leading axes that flatten without repeating any array.

        Each array must either have all of those axes or none of them. So the parameters of a
        distribution are not repeated for each of its points.
        """
        shapes = {_with_rank(array.shape, len(shape)) for array in arrays}
        rank = len(shape) - sample_axes
        while not all(own[:rank] in (shape[:rank], (1,) * rank) for own in shapes):
            rank -= 1
        # A sum over a sample is cheap beside its compiling, so fewer lengths of those are kept.
        last = len(shape) - sample_axes
        padded_row = (*standard_shape(shape[rank:last]), *map(coarse_standard_length, shape[last:]))
        return cls(shape[:rank], shape[rank:], padded_row)

    @property
    def num_rows(self) -> int:
        return math.prod(self.leading)

    @property
    def row_size(self) -> int:
        """The number of values in a padded row."""
        return math.prod(self.padded_row)

    def reader(
        self, array: np.ndarray, length: int, dtype: np.dtype, as_flat: bool = False
    ) -> BlockReader:
        """Return the function that reads blocks of `length` rows of an array, in `dtype`.

        An array that all rows share gives its one row. With `as_flat` the result is a `FlatBlock`.
        """
        rank = len(self.leading)
        shape = _with_rank(array.shape, rank + len(self.row))
        is_shared, array = array.ndim <= len(self.row), array.reshape(shape)
        if as_flat:
            array = np.broadcast_to(array, (*shape[:-1], self.row[-1]))
        pairs = zip(array.shape[rank:], self.padded_row, strict=True)
        row = tuple(1 if own == 1 else standard for own, standard in pairs)
        bring, one_row = _flat_block if as_flat else _block, slice(0, 1)
        if is_shared or shape[:rank] != self.leading:
            shared = bring(array.reshape(1, *array.shape[rank:]), row, dtype, one_row)
            return lambda rows: shared
        block = (length, *row)
        if not self._can_flatten(array):
            return lambda rows: bring(self._gather(array, rows), block, dtype, slice(0, None))
        by_row = array.reshape(self.num_rows, *array.shape[rank:])
        if by_row.strides[0] == 0:  # a broadcast array, whose blocks are all the same
            repeated = bring(by_row, block, dtype, one_row)
            return lambda rows: repeated
        return functools.partial(bring, by_row, block, dtype)

    def _can_flatten(self, array: np.ndarray) -> bool:
        """Return whether the leading axes reshape to one without a copy of the whole array."""
        axes = zip(self.leading, array.strides, strict=False)
        pairs = itertools.pairwise((size, stride) for size, stride in axes if size > 1)
        return all(outer == size * inner for (_, outer), (size, inner) in pairs)

    def _gather(self, array: np.ndarray, rows: slice) -> np.ndarray:
        """Return a copy of some rows of an array whose leading axes do not flatten."""
        return array[np.unravel_index(np.arange(rows.start, rows.stop), self.leading)]


def _with_rank(shape: Shape, rank: int) -> Shape:
    return (1,) * (rank - len(shape)) + shape


def _block(by_row: np.ndarray, shape: Shape, dtype: np.dtype, rows: slice) -> np.ndarray:
    """Return these rows in this shape: a view if JAX can read that in place, or a padded copy.

    For one row on its own, the shape has no axis for the rows.
    """
    part = by_row[rows] if len(shape) == by_row.ndim else by_row[rows.start, ...]
    is_ready = part.shape == shape and part.dtype == dtype and is_aligned(part)
    return part if is_ready else padded(part, shape, dtype)


def _flat_block(by_row: np.ndarray, shape: Shape, dtype: np.dtype, rows: slice) -> FlatBlock:
    """Return what `_block` does as a `FlatBlock`, which needs no copy for its padding."""
    *outer, size = by_row[rows].shape
    starts = np.arange(0, math.prod(outer) * size, size, dtype=np.int32).reshape(outer)
    starts = _block(starts, shape[:-1], starts.dtype, slice(0, None))
    return FlatBlock.of(by_row, rows, starts, np.int32(size), shape[-1], dtype)


# ---- Running the blocks --------------------------------------------------------------------------

# By default a block holds at most this many elements of a batch. That is enough for the cost of a
# call to be small beside their work, and few enough to stay in cache. It is a multiple of 64, so
# that the blocks of an aligned array are aligned too, and eight such blocks just hold 100,000
# groups.
_MOST_ELEMENTS = 12_544
# A block of long rows has fewer of them, so that it holds no more values than this.
MOST_VALUES = 3 * 2**18
# Each block is a round trip to an accelerator, so there they are larger by this factor.
_LARGER_ON_ACCELERATOR = 8
# A block of up to `_FREE_ROWS` rows and `_FREE_VALUES` values is taken to cost no more than one
# row, so the smallest batches are all padded to that.
_FREE_ROWS, _FREE_VALUES = 16, 2**12
# A batch moves to the next larger block only at this many times a block's length. So sizes on both
# sides of a round number, which is often near a power of two, share a program.
_MOST_SHORT_BLOCKS = 1.5
# A batch of more rows than this is worth the compiler's full effort, whatever its blocks.
_ROWS_FOR_FULL_EFFORT = 2**16


class _FixedBlocks(NamedTuple):
    """The arguments of `in_blocks_of`."""

    length: int
    work: Work


_FIXED_BLOCKS = contextvars.ContextVar[_FixedBlocks | None]("fixed_blocks", default=None)


@contextlib.contextmanager
def in_blocks_of(length: int, work: Work) -> Iterator[None]:
    """Send batches of any size through one program, for blocks of this many rows.

    That suits a search that makes hundreds of calls of different sizes. The size of the `work` is
    that of one block.
    """
    token = _FIXED_BLOCKS.set(_FixedBlocks(length, work))
    try:
        yield
    finally:
        _FIXED_BLOCKS.reset(token)


def blockwise(
    *static: str,
    sample_axes: int = 0,
    most_elements: int = _MOST_ELEMENTS,
    broadcasts: bool = False,
    data_dtype: Callable[[Any], np.dtype] | None = None,
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Compile a function that treats each element of a batch on its own.

    The arrays among its arguments broadcast to the batch, and every result starts with the batch's
    axes. Arguments are passed by position.

    Args:
        static: The names of the arguments that are static under jit.
        sample_axes: 1 if the last axis of the arguments is no part of the batch. Its padding
            repeats the last entry, except in a `FlatBlock`.
        most_elements: How many elements of the batch the largest block holds. Raise it for cheap
            work.
        broadcasts: Give every row its own copy of a shared argument. One program then serves
            whichever arguments are shared, but work on those is no longer done just once.
        data_dtype: For a function whose arguments have bulky data as their first leaf, as a
            `Sample` does. This gives the dtype that it takes them in, block by block. A block of
            them comes as a `FlatBlock`, so the function must call `with_block_arrays`.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        def batch_axes(*arguments: Any) -> Any:
            return mesh_axes(arguments)[: -sample_axes or None]

        @functools.wraps(function)
        def with_fused_results(*arguments: Any) -> T:
            return fused(function(*arguments))

        program = Program(with_fused_results, static, batch_axes)

        @functools.wraps(function)
        def call(*arguments: Any) -> T:
            leaves, structure = jax.tree.flatten(arguments)
            shape = common_shape(leaves)
            if len(shape) <= sample_axes or 0 in shape or not can_use_numpy(leaves):
                work = Work(max(size_of(shape), 1) * vmap_size(leaves))
                return where_arguments_are(program.for_work(work)(*arguments), leaves)

            # These leaves are cut into blocks. Every block gets the others as they are.
            places = [i for i, leaf in enumerate(leaves) if _is_to_split(leaf, broadcasts)]
            arrays = [np.asarray(leaves[place]) for place in places]
            if broadcasts:
                arrays = [x if x.shape == shape else np.broadcast_to(x, shape) for x in arrays]
            batch_rows = BatchRows.of(arrays, shape, sample_axes)
            length, of_block = _choose_blocks(program, batch_rows, most_elements, sample_axes)

            def reader(place: int, array: np.ndarray) -> BlockReader:
                if data_dtype and place == 0:
                    return batch_rows.reader(array, length, data_dtype(array), as_flat=True)
                return batch_rows.reader(array, length, jax.dtypes.canonicalize_dtype(array.dtype))

            readers = dict(zip(places, map(reader, places, arrays), strict=True))

            def run_block(rows: slice) -> T:
                block = (readers[i](rows) if i in readers else x for i, x in enumerate(leaves))
                return of_block(*structure.unflatten(block))

            edges = [*range(0, batch_rows.num_rows, length), batch_rows.num_rows]
            results = collect_blocks(run_block, edges, batch_rows.row[: -sample_axes or None])
            leading = batch_rows.leading
            return to_jax(jax.tree.map(lambda x: x.reshape(*leading, *x.shape[1:]), results))

        return call

    return decorate


def block_limit(on_cpu: int) -> int:
    """Return the most that a block may hold, given the most that suits a CPU's cache."""
    return on_cpu * (_LARGER_ON_ACCELERATOR if has_accelerator() else 1)


def one_by_one(function: Callable[[np.ndarray], T], batch: np.ndarray) -> T:
    """Return what `jax.vmap(function)(batch)` would, in NumPy arrays, by a call for each row.

    That needs no program beyond those that the function has for one row.
    """

    def run_block(rows: slice) -> T:
        return jax.tree.map(lambda result: fetch(result)[None], function(batch[rows.start]))

    return collect_blocks(run_block, range(len(batch) + 1))


def _is_to_split(leaf: Any, broadcasts: bool) -> bool:
    return isinstance(leaf, ARRAY_TYPES) and (broadcasts or leaf.ndim > 0)


def _choose_blocks(
    program: Program, batch_rows: BatchRows, most_elements: int, sample_axes: int
) -> tuple[int, Callable[..., Any]]:
    """Return the number of rows in a block, and the function to call on each block."""
    largest = _largest_block(batch_rows, most_elements, sample_axes)
    if fixed := _FIXED_BLOCKS.get():
        return min(fixed.length, largest), program.for_work(fixed.work)
    length = min(_block_length(batch_rows), largest)
    # A sum over samples must stay moderate work, since `vectorises_reductions` assumes so.
    is_large = batch_rows.num_rows > _ROWS_FOR_FULL_EFFORT and not sample_axes
    return length, program.for_work(Work(math.inf if is_large else length * batch_rows.row_size))


def _largest_block(batch_rows: BatchRows, most_elements: int, sample_axes: int) -> int:
    """Return the most rows that a block may have.

    A row may hold many elements of the batch, such as the points of one distribution.
    """
    elements_in_row = math.prod(batch_rows.padded_row[: -sample_axes or None])
    most_rows = block_limit(most_elements)  # if each row is one element
    if elements_in_row > 1:  # a power of two leaves little padding after a round number of rows
        most_rows = 2 ** (max(most_rows // elements_in_row, 1).bit_length() - 1)
    return min(most_rows, max(block_limit(MOST_VALUES) // batch_rows.row_size, 1))


def _block_length(batch_rows: BatchRows) -> int:
    """Return the number of rows, a power of four, that suits a block of this batch."""
    length = 1
    while length < _FREE_ROWS and 4 * length * batch_rows.row_size <= _FREE_VALUES:
        length *= 4
    while _MOST_SHORT_BLOCKS * length < batch_rows.num_rows:
        length *= 4
    return length


def edges_of_blocks(tiles_before: np.ndarray, most_tiles: int, most_groups: int) -> list[int]:
    """Return `edges` for blocks that each take as many whole groups as they have room for.

    `tiles_before` counts the tiles before each group, and then all of them. A group that is larger
    than a block gets one to itself.
    """
    edges = [0]
    while (first := edges[-1]) < tiles_before.size - 1:
        fitting = int(np.searchsorted(tiles_before, tiles_before[first] + most_tiles, "right")) - 1
        edges.append(min(max(fitting, first + 1), first + most_groups))
    return edges


def collect_blocks(
    run_block: Callable[[slice], T],
    edges: Sequence[int],
    row: tuple[int, ...] = (),
    cost: Callable[[slice], int] | None = None,
) -> T:
    """Run each block, and return the results together in NumPy arrays, without their padding.

    Args:
        run_block: Given some rows, returns arrays that begin with an entry for each.
        edges: The first row of each block, and then the number of rows.
        row: The lengths without padding of the results' next axes.
        cost: The size of a block's work, if that varies. The largest then start first, so that
            the other threads are busy meanwhile.
    """
    blocks = list(itertools.starmap(slice, itertools.pairwise(edges)))
    if cost is not None:
        blocks.sort(key=cost, reverse=True)
    # One block goes ahead, to compile the program and show the results' types. It is the last,
    # which has the least to copy.
    blocks.insert(0, blocks.pop())
    first, structure = jax.tree.flatten(run_block(blocks[0]))
    wholes = [aligned_empty((edges[-1], *row, *x.shape[1 + len(row) :]), x.dtype) for x in first]
    # Checking the device of every part would hold the GIL, and stall the other threads.
    are_on_host = is_on_host(first)

    def store(rows: slice, parts: list[jax.Array]) -> None:
        real = tuple(map(slice, (rows.stop - rows.start, *row)))
        fetched = parts if are_on_host else jax.device_get(parts)  # which overlaps their transfers
        for whole, part in zip(wholes, fetched, strict=True):
            whole[rows] = np.asarray(part)[real]

    def work(pending: Iterator[slice]) -> None:
        # JAX runs a block in the background, so the next is sent before waiting for this one.
        running = None
        for rows in pending:
            sent = rows, first if rows is blocks[0] else jax.tree.leaves(run_block(rows))
            if running:
                store(*running)
            running = sent
        if running:
            store(*running)

    share_among_threads(work, blocks)
    return structure.unflatten(wholes)


# ---- Threads -------------------------------------------------------------------------------------
# JAX runs the programs of one thread in turn, and a block is too small to keep every core busy.

# Each thread holds a few blocks in memory, and they all contend for the GIL.
_MOST_THREADS = 4


def share_among_threads(work: Callable[[Iterator[T]], None], tasks: list[T]) -> None:
    """Call `work` in this thread and some others, each with the tasks that it gets to first.

    No thread outlives the call. An error in any of them, or Ctrl-C, ends the tasks for all.
    """
    num_helpers = min(_num_cores(), _MOST_THREADS, len(tasks)) - 1
    if num_helpers < 1:
        return work(iter(tasks))
    pending, settings = _Pending(tasks), _jax_settings()
    helpers: list[threading.Thread] = []
    errors: list[BaseException] = []

    def help_out() -> None:
        # A setting such as `with jax.enable_x64()` applies only to the thread that made it. If the
        # calling thread has one, it does all the work itself.
        try:
            if _jax_settings() == settings:
                work(pending)
        except BaseException as error:
            pending.close()
            errors.append(error)

    try:
        # Python may refuse new threads once it is shutting down. This one then does the rest.
        with contextlib.suppress(RuntimeError):
            for _ in range(num_helpers):
                helper = threading.Thread(target=help_out, name="jaxtrunc")
                helper.start()
                helpers.append(helper)
        work(pending)
    finally:
        pending.close()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]


class _Pending(Iterator[T]):
    """An iterator that threads can share."""

    def __init__(self, tasks: Iterable[T]) -> None:
        self._tasks, self._lock = iter(tasks), threading.Lock()

    def __next__(self) -> T:
        with self._lock:
            return next(self._tasks)

    def close(self) -> None:
        self._tasks = iter(())


def _jax_settings() -> Any:
    """Return the settings of JAX that may differ between threads."""
    return jax.config.values, jax.sharding.get_abstract_mesh()


def _num_cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # a container may allow fewer than the machine has
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
