"""Spreading a batch over all visible devices, on one host or many."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec
from jaxtyping import PyTree

from .errors import InputError

_CPU_ENTRIES = 1024  # of G in one chunk; with its fields, that about fills the first-level cache
_CPU_BYTES = 2**27


def use_all_cores(cores: int | None = None) -> None:
    """Make each CPU core a JAX device, so that studies and batches use them all.

    Call it before anything has run in JAX. Without it they run on one core.
    """
    if cores is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError:
        raise InputError("use_all_cores must be called before anything has run in JAX") from None


def chunk_size(modes: int, extra_bytes: int = 0, device: Any = None) -> int:
    """How many runs one device takes at once: what fits a CPU's cache, or a GPU's memory.

    `extra_bytes` is what a run needs beyond the integrator's state.
    """
    device = device or jax.local_devices()[0]
    entries = 2 * modes**2
    each = 256 * entries + extra_bytes
    if device.platform == "cpu":
        # Never so few that vector units idle, nor, if that can be, more than the next cache holds.
        fitting = min(max(_CPU_ENTRIES // entries, 16 if modes < 24 else 8), _CPU_BYTES // each)
    else:
        fitting = min(2**16, (device.memory_stats() or {}).get("bytes_limit", 2**32) // 4 // each)
    return 1 << (max(1, fitting).bit_length() - 1)


def spread(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    items: PyTree,
    chunk: int,
    slots: int = 1,
) -> PyTree:
    """`function(shared, part)` for each part of `chunk` items, gathered in NumPy on every host.

    Each device takes up to `slots` chunks in one call. The compiled program depends on `chunk` and
    `slots`, but not on the number of items. Devices exchange nothing but their results.
    """
    mesh = Mesh(np.array(jax.devices()), "devices")
    total, width = len(jax.tree.leaves(items)[0]), chunk * mesh.size
    shared = _place(shared, NamedSharding(mesh, Spec()))
    program, results = compiled(function, mesh, _options()), []
    for first in range(0, total, slots * width):
        count = min(slots * width, total - first)
        picks = first + np.minimum(np.arange(slots * width), count - 1).reshape(slots, width)
        part = jax.tree.map(lambda leaf, picks=picks: np.asarray(leaf)[picks], items)
        part = _place(part, NamedSharding(mesh, Spec(None, "devices")))
        outputs = program(shared, part, np.int32(-(-count // width)))
        if jax.process_count() > 1:
            outputs = multihost_utils.process_allgather(outputs, tiled=True)
        results.append(jax.tree.map(lambda leaf, count=count: _first(leaf, count), outputs))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


@functools.cache
def compiled(function: Callable, mesh: Mesh, options: tuple = ()) -> Any:
    traced_once = jax.jit(function)

    def on_device(shared: PyTree, items: PyTree, used: jax.Array) -> PyTree:
        def result(slot: Any) -> PyTree:
            return traced_once(shared, jax.tree.map(lambda leaf: leaf[slot], items))

        def fill(slot: jax.Array, outputs: PyTree) -> PyTree:
            return jax.tree.map(lambda whole, new: whole.at[slot].set(new), outputs, result(slot))

        slots = len(jax.tree.leaves(items)[0])
        shapes = jax.eval_shape(result, 0)
        empty = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), shapes)
        return jax.lax.fori_loop(0, used, fill, empty)

    by_device = Spec(None, "devices")
    sharded = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(Spec(), by_device, Spec()),
        out_specs=by_device,
        check_vma=False,
    )
    return jax.jit(sharded, compiler_options=dict(options))


def is_leader() -> bool:
    """Whether this is the process that reads and writes files."""
    return jax.process_index() == 0


def from_leader(data: bytes) -> bytes:
    """The leader's bytes, on every process."""
    if jax.process_count() == 1:
        return data
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(data))))
    buffer = np.frombuffer(data.ljust(size + 1)[: size + 1], np.uint8)
    return np.asarray(multihost_utils.broadcast_one_to_all(buffer), np.uint8).tobytes()[:size]


def _first(leaf: jax.Array, count: int) -> np.ndarray:
    return np.asarray(leaf).reshape(-1, *leaf.shape[2:])[:count]


def _place(tree: PyTree, sharding: NamedSharding) -> PyTree:
    def place(leaf: Any) -> jax.Array:
        array = np.asarray(leaf)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(place, tree) if jax.process_count() > 1 else jax.device_put(tree, sharding)


@functools.cache
def _options() -> tuple:
    """Ask for the CPU's widest vectors and for fewer copies, if this version of XLA knows how."""
    options: dict[str, Any] = {}
    if jax.default_backend() == "cpu":
        options = {
            "xla_cpu_prefer_vector_width": 512,
            "xla_cpu_copy_insertion_use_region_analysis": True,
        }
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return ()
    return tuple(options.items())
