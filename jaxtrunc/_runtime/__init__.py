"""How a call becomes a compiled program, and which wrapper a new function needs.

XLA compiles again for every shape, and an operation outside a program compiles on its own. So put
all array work that a user's call can reach into a function with one of three decorators:

- `blockwise`, if each group or point has a result of its own; with `sample_axes=1` if that comes
  from the group's values. Host arrays then go through in blocks of a few fixed shapes, so any
  number of groups or points share a program and need little memory.
- `compiled` for anything else, such as random draws. Give `batch_axes` if its results have a batch,
  or a mesh will gather them. To share the program between lengths, first pad its arguments with
  `padding.py`. That also has `without_compiling`, for a few cheap operations that NumPy can do.
- `in_stages` for work that several calls should share. Each of its stages is a program.

Only `compiling.py` decides how a program is compiled, from the size of its `Work`. That is read off
the arguments. A caller that knows it better states it with `compiled(work=...)`, `in_blocks_of` or
`eager_transformation`.

All three leave traced arrays, and those on an accelerator or a mesh, whole and where they are. JAX
may then still be reading a caller's NumPy array after the call: pass a `private_copy`, or wait for
the result. A check that may raise needs no program: write it with operators, on `numpy_views`.

Inside a program, `chunks.py` keeps large scratch arrays in a CPU's cache, `fused` computes several
arrays in one kernel, `control_flow.py` has the loops and branches, and `with_derivative` gives a
function its derivative by formula.

    program   a function that XLA has compiled for one set of shapes
    host      where NumPy's arrays are, and JAX's on a CPU unless traced or committed to it
    block     some rows of a batch, which Python passes to one call of a program
    chunk     a part of an array that a loop inside a program works on at one time
"""

from jaxtrunc._runtime.blocks import (
    MOST_VALUES,
    FlatBlock,
    block_limit,
    blockwise,
    collect_blocks,
    edges_of_blocks,
    in_blocks_of,
    one_by_one,
    share_among_threads,
    with_block_arrays,
)
from jaxtrunc._runtime.chunks import (
    Slice,
    TableShape,
    elementwise,
    in_chunks,
    map_rows,
    reduce_rows,
)
from jaxtrunc._runtime.compiling import (
    Work,
    allows_nan,
    compiled,
    eager_transformation,
    in_enabled_precision,
    in_stages,
    is_inside_jit,
    repeat_stages,
    stage,
    stages_for_each,
    vectorises_reductions,
)
from jaxtrunc._runtime.control_flow import (
    any_lane,
    broadcast_unbatched,
    cond,
    fori_loop,
    while_loop,
)
from jaxtrunc._runtime.derivatives import no_gradient, with_derivative, with_derivative_of
from jaxtrunc._runtime.fusion import fused
from jaxtrunc._runtime.indexing import Indexable
from jaxtrunc._runtime.padding import (
    LAST_DOUBLED,
    can_use_numpy,
    coarse_standard_length,
    cropped,
    fine_standard_length,
    joined,
    padded,
    rounded_up,
    standard_length,
    with_masked_padding,
    with_standard_axes,
    without_compiling,
)
from jaxtrunc._runtime.placement import (
    aligned_empty,
    can_fetch,
    fetch,
    is_on_host,
    numpy_views,
    private_copy,
    to_jax,
)
from jaxtrunc._runtime.sharding import (
    MeshAxes,
    mesh_axes,
    split_by_device,
    with_automatic_sharding,
)
