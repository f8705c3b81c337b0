"""The wavefront for many runs at once, whose couplings are disturbed inside the loop.

The runs lie along the last axis, where vector units want them. Nothing is stored for a run but its
present state, so memory does not grow with the number of steps.
"""

import typing
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Inexact, Int, PyTree, Shaped

from .planar import Planar
from .rotation import Amplitudes, downstream, rotate, rotation
from .wavefront import Steps, skew, stages

Pair = tuple[Planar, Planar]  # at the early and the late Gauss point


class Disturbance(typing.Protocol):
    """Something that changes the couplings of `Steps`, differently in each run."""

    def start(self, step: Int[Array, "nodes"]) -> tuple[PyTree, PyTree]:
        """Its state when each node is at `step`, and its tables with leading axes (steps, nodes).

        A row of zeros, before the first step or after the last, must leave couplings of zero.
        """

    def __call__(self, state: PyTree, row: PyTree, couplings: Pair) -> tuple[PyTree, Pair]:
        """Its next state, and the changed couplings, with shape (nodes, batch)."""


class Tile(NamedTuple):
    """What one turn of the loop does to each entry of G before the entry goes back to memory."""

    nodes: int = 1
    steps: int = 1


def sweep_batch(
    steps: Steps,
    disturbances: Sequence[Disturbance],
    batch: int,
    tile: Tile = Tile(),  # noqa: B008
    count: Int[Array, ""] | None = None,
    inner_loops: bool = False,
) -> tuple[Inexact[Array, "modes modes batch"], list[PyTree]]:
    """The block of `sweep` from A to B in each run, and the last states of the disturbances.

    `count`, for the CPU alone, stops the loop after that many steps, so that one compiled program
    serves grids of many lengths. The rest must be empty. It rules out reverse-mode gradients.
    `inner_loops` must say if a disturbance has loops of its own, on which `_as_one_kernel` crashes.
    """
    nodes, dtype = steps.damping.shape[1], steps.couplings.dtype
    modes, groups = nodes // 2, nodes // tile.nodes
    first_step = jnp.asarray(-tile.steps * (np.arange(nodes) // tile.nodes), np.int32)
    started = [disturbance.start(first_step) for disturbance in disturbances]
    tables = Planar.of(steps.couplings), steps.damping, [table for _, table in started]
    rows = jax.tree.map(lambda table: _skewed(table, tile), tables)

    def turn(carry: Any, tile_rows: Any) -> tuple[Any, None]:
        (state, waiting, disturbed), fresh = carry, []
        for k in range(tile.steps):
            nominal, damping, table_rows = jax.tree.map(lambda row, k=k: row[k], tile_rows)
            couplings, disturbed = stages(nominal), list(disturbed)
            for index, (disturbance, row) in enumerate(zip(disturbances, table_rows, strict=True)):
                disturbed[index], couplings = disturbance(disturbed[index], row, couplings)
            couplings = jax.tree.map(lambda g: jnp.broadcast_to(g, (nodes, batch)), couplings)
            fresh.append((*couplings, damping[:, None]))
        # Couplings wait one turn in the carry. Used at once, their noise would be fused into
        # every output and drawn again for every column, at ten times the cost.
        return (_advance(state, waiting), fresh, disturbed), None

    def loop(carry: Any, rows: Any, turns: Array) -> Any:
        def body(k: Array, carry: Any) -> Any:
            return turn(carry, jax.tree.map(lambda table: table[k], rows))[0]

        return jax.lax.fori_loop(0, turns, body, carry)

    start = jnp.broadcast_to(jnp.eye(nodes, modes, dtype=dtype)[..., None], (nodes, modes, batch))
    vacuum = Planar.of(jnp.zeros((groups, modes, batch), dtype))
    off = Planar.of(jnp.zeros((nodes, batch), dtype))
    carry = (
        _State(
            [Planar.of(start[k :: tile.nodes]) for k in range(tile.nodes)],
            [(vacuum, vacuum)] * tile.steps,
        ),
        [(off, off, jnp.zeros_like(steps.damping[0, :, None]))] * tile.steps,
        [state for state, _ in started],
    )
    if count is not None:
        run = loop if inner_loops else partial(_as_one_kernel, loop)
        carry = run(carry, rows, -(-count // tile.steps) + groups - 1)
    elif tile == Tile():
        carry, _ = jax.lax.scan(jax.checkpoint(turn, prevent_cse=False), carry, rows)
    else:
        carry, _ = jax.lax.scan(turn, carry, rows, unroll=2)
    state, waiting, disturbed = carry
    green = jnp.stack([member.join() for member in _advance(state, waiting).modes], axis=1)
    return green.reshape(start.shape)[modes:], disturbed


class _State(NamedTuple):
    """Arrays of shape (groups, columns, batch). Each group of nodes is one tile behind the last."""

    modes: list[Planar]  # for each place in a group
    fields: list[Pair]  # that leave the group, for each step of a tile


def _advance(state: _State, steps: list[tuple[Planar, Planar, Array]]) -> _State:
    modes, fields = list(state.modes), []
    for step, leaving in zip(steps, state.fields, strict=True):
        # Moved as it is read, so that all results share their indices and one kernel writes them.
        field = jax.tree.map(downstream, leaving)
        for k, mode in enumerate(modes):
            own = jax.tree.map(lambda part, k=k: part[k :: len(modes)], step)
            matrix = jax.tree.map(lambda entry: entry[:, None], rotation(*own))
            modes[k], early, late = rotate(matrix, Amplitudes(mode, *field))
            field = early, late
        fields.append(field)
    return _State(modes, fields)


def _skewed(table: Shaped[Array, "steps nodes ..."], tile: Tile) -> Shaped[Array, "turns k nodes"]:
    """The rows that each turn takes."""
    steps, nodes, *rest = table.shape
    table = jnp.pad(table, [(0, -steps % tile.steps)] + [(0, 0)] * (table.ndim - 1))
    tiles = table.reshape(-1, tile.steps, nodes // tile.nodes, tile.nodes, *rest).swapaxes(1, 2)
    return skew(tiles).swapaxes(1, 2).reshape(-1, tile.steps, nodes, *rest)


def _as_one_kernel(function: Callable, *args: Any) -> Any:
    """Ask XLA to compile a whole loop into one function for the CPU, as it does for tiny loops.

    Otherwise it deals the parts of each turn out to its threads, and the cores spend their time
    passing the state back and forth: two of them are then slower than one.
    """
    return set_xla_metadata(jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false")
