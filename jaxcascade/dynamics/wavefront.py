"""The fast integrator, for batches and gradients.

Node μ at step k needs only node μ − 1 at step k and itself at step k − 1. So node μ runs μ steps
behind the first, all nodes update at once, element by element, and K steps take one loop of
K + 2N − 1 turns at O(N²) each. The batch is the last axis, where vector units want it.
"""

import typing
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int, Shaped

from ..model.network import Network
from .pieces import Pieces, gauss_times, interval_of, late_share
from .planar import Planar
from .rotation import Amplitudes, advance, rotation


class Steps(NamedTuple):
    """What each node needs for each step h. A batch axis of 1 is shared by the whole batch."""

    couplings: Inexact[Array, "steps nodes 2 batch"]  # g √(h/2), in the node's own frame
    damping: Float[Array, "steps nodes batch"]  # γh/4


class Disturbance(typing.Protocol):
    """Something added to the couplings inside the loop, so that it is never stored."""

    def start(self) -> tuple[Any, Any]:
        """Its first state, and its tables with leading axes (steps, nodes)."""

    def __call__(self, state: Any, row: Any) -> tuple[Any, Planar, Planar]:
        """Its next state, and what it adds to the early and late couplings of `Steps`."""


def own_frame(
    detunings: Float[Array, "nodes"], edges: Float[Array, "steps+1"]
) -> Complex[Array, "steps 2 nodes"]:
    """The phase that takes couplings at the Gauss points into each node's rotating frame."""
    return jnp.exp(1j * detunings * (gauss_times(edges) - edges[0])[..., None])


def discretise(pieces: Pieces, network: Network, edges: Array | None = None) -> Steps:
    """One step for each piece, or steps between `edges`, which must be among the pieces' edges.

    A step that spans several pieces takes the straight line that fits them best.
    """
    couplings = pieces.couplings * own_frame(network.detunings, pieces.edges)
    if edges is None:
        edges = pieces.edges
    else:
        couplings = _best_lines(couplings, pieces.edges, edges)
    widths = jnp.diff(edges)
    # The decay that all nodes share is left to `free_evolution`, where it is exact.
    damping = widths[:, None] / 4 * (network.decay - network.decay.min())
    couplings = couplings * bin_weight(widths)[:, None, None]
    return Steps(couplings.swapaxes(1, 2)[..., None], damping[..., None])


def free_evolution(network: Network, elapsed: Float[Array, "*t"]) -> Complex[Array, "*t nodes"]:
    """The factor on each row of G that `sweep` leaves out: detuning, and the shared decay."""
    return jnp.exp(-(1j * network.detunings + network.decay.min() / 2) * elapsed[..., None])


def bin_weight(widths: Float[Array, "steps"]) -> Float[Array, "steps"]:
    """√(h/2), with a finite gradient for an empty step."""
    return jnp.where(widths > 0, jnp.sqrt(jnp.where(widths > 0, widths, 1) / 2), 0)


def _best_lines(
    values: Complex[Array, "fine 2 nodes"], fine: Array, coarse: Array
) -> Complex[Array, "coarse 2 nodes"]:
    owner = interval_of(coarse, (fine[1:] + fine[:-1]) / 2)
    widths = jnp.diff(coarse)[owner, None]
    widths = jnp.where(widths > 0, widths, 1)
    late = late_share((gauss_times(fine) - coarse[owner, None]) / widths)
    weights = jnp.stack([1 - late, late], axis=1) * (jnp.diff(fine)[:, None] / widths)[..., None]
    parts = jnp.sum(weights[..., None] * values[:, None], axis=2)
    return jax.ops.segment_sum(parts, owner, len(coarse) - 1, indices_are_sorted=True)


def skew(table: Shaped[Array, "steps nodes ..."]) -> Shaped[Array, "turns nodes ..."]:
    """Delay column μ by μ rows, filling with zeros, which are steps that change nothing."""
    steps, nodes, *rest = table.shape
    # Rows read one entry shorter than they were written slide along by one each.
    padded = jnp.pad(table.swapaxes(0, 1), [(0, 0), (0, nodes)] + [(0, 0)] * len(rest))
    turns = steps + nodes - 1
    return padded.reshape(-1, *rest)[: nodes * turns].reshape(nodes, turns, *rest).swapaxes(0, 1)


def unskew(table: Shaped[Array, "turns nodes ..."]) -> Shaped[Array, "steps nodes ..."]:
    turns, nodes, *rest = table.shape
    flat = jnp.pad(table.swapaxes(0, 1).reshape(-1, *rest), [(0, nodes)] + [(0, 0)] * len(rest))
    return flat.reshape(nodes, turns + 1, *rest)[:, : turns - nodes + 1].swapaxes(0, 1)


class Swept(NamedTuple):
    green: Inexact[Array, "nodes columns batch"]
    history: Inexact[Array, "saves nodes columns batch"]
    disturbance: Any


class _Carry(NamedTuple):
    state: Amplitudes
    history: Inexact[Array, "saves nodes columns batch"]
    disturbed: Any
    waiting: Any


def sweep(
    steps: Steps,
    columns: int,
    *,
    batch: int = 1,
    disturbance: Disturbance | None = None,
    count: Int[Array, ""] | None = None,
    slots: Int[Array, "steps"] | None = None,
    saves: int = 0,
) -> Swept:
    """The first `columns` columns of G, without `free_evolution` and `transmission`.

    `count` stops the loop after that many steps, so that one compiled program serves grids of
    many lengths; the rest must be empty. It rules out reverse-mode gradients.
    `slots` says where in the history each step ends, for a sweep without a disturbance.
    """
    length, nodes = steps.damping.shape[:2]
    shape, dtype = (nodes, columns, batch), steps.couplings.dtype
    disturbed, tables = (None, None) if disturbance is None else disturbance.start()
    # Counted from 1, so that the zeros of `skew` mean no slot.
    numbered = None if slots is None else jnp.broadcast_to(slots[:, None] + 1, (length, nodes))
    rows = jax.tree.map(skew, (Planar.of(steps.couplings), steps.damping, tables, numbered))

    def rotate(state: Amplitudes, step: tuple[Planar, Planar, Array]) -> Amplitudes:
        return advance(jax.tree.map(lambda entry: entry[:, None], rotation(*step)), state)

    def turn(carry: _Carry, row: Any) -> tuple[_Carry, None]:
        state, history, disturbed, waiting = carry
        couplings, damping, table, number = row
        early, late = couplings.map(lambda g: g[:, 0]), couplings.map(lambda g: g[:, 1])
        if disturbance is None:
            state = rotate(state, (early, late, damping))
        else:
            # Disturbed couplings wait one turn in the carry. Used at once, they would be fused
            # into every output and drawn again for every column, at ten times the cost.
            disturbed, extra_early, extra_late = disturbance(disturbed, table)
            state = rotate(state, waiting)
            waiting = early + extra_early, late + extra_late, damping
        if saves:
            slot = jnp.where(number > 0, number - 1, saves)
            history = history.at[slot, np.arange(nodes)].set(state.mode.join(), mode="drop")
        return _Carry(state, history, disturbed, waiting), None

    start = jnp.broadcast_to(jnp.eye(nodes, columns, dtype=dtype)[..., None], shape)
    vacuum, off = Planar.of(jnp.zeros(shape, dtype)), Planar.of(jnp.zeros((nodes, batch), dtype))
    carry = _Carry(
        Amplitudes(Planar.of(start), vacuum, vacuum),
        jnp.zeros((saves, *shape), dtype),
        disturbed,
        None if disturbance is None else (off, off, jnp.zeros_like(steps.damping[0])),
    )
    if count is None:
        carry, _ = jax.lax.scan(jax.checkpoint(turn, prevent_cse=False), carry, rows)
    else:
        carry = jax.lax.fori_loop(
            0,
            count + nodes - 1,
            lambda k, carry: turn(carry, jax.tree.map(lambda table: table[k], rows))[0],
            carry,
        )
    state = carry.state if disturbance is None else rotate(carry.state, carry.waiting)
    return Swept(state.mode.join(), carry.history, carry.disturbed)
