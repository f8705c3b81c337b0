"""The fast integrator, for batches and gradients.

Node μ at step k needs only node μ − 1 at step k and itself at step k − 1. So node μ runs μ steps
behind the first, all nodes update at once, element by element, and K steps take one loop of
K + 2N − 1 turns at O(N²) each.
"""

import typing
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Complex, Float, Inexact, Int, Shaped

from ..model.network import Network
from .pieces import Pieces, gauss_times, interval_of, late_share
from .planar import Planar
from .rotation import Amplitudes, advance, in_vacuum, rotation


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


def sweep(
    steps: Steps, columns: int, slots: Int[Array, "steps"] | None = None, saves: int = 0
) -> tuple[Complex[Array, "nodes columns"], Complex[Array, "saves nodes columns"]]:
    """One run: the first `columns` columns of G at the end, and at the steps that `slots` names.

    `free_evolution` and `transmission` are left to the caller.
    """
    length, nodes = steps.damping.shape[:2]
    couplings, damping = jax.tree.map(skew, (Planar.of(steps.couplings), steps.damping))
    matrices = rotation(*_stages(couplings), damping)
    # Counted from 1, so that the zeros of `skew` mean no slot.
    numbers = None if slots is None else skew(jnp.broadcast_to(slots[:, None] + 1, (length, nodes)))

    def turn(carry: tuple[Amplitudes, Array], row: Any) -> tuple[tuple[Amplitudes, Array], None]:
        (state, history), (matrix, number) = carry, row
        state = advance(matrix, state)
        if saves:
            slot = jnp.where(number > 0, number - 1, saves)
            history = history.at[slot, np.arange(nodes)].set(state.mode.join(), mode="drop")
        return (state, history), None

    start = jnp.eye(nodes, columns, dtype=steps.couplings.dtype)
    carry = in_vacuum(start), jnp.zeros((saves, *start.shape), start.dtype)
    (state, history), _ = jax.lax.scan(turn, carry, (matrices, numbers))
    return state.mode.join(), history


def sweep_batch(
    steps: Steps,
    columns: int,
    batch: int,
    disturbance: Disturbance | None = None,
    count: Int[Array, ""] | None = None,
) -> tuple[Inexact[Array, "nodes columns batch"], Any]:
    """Many runs, with the batch last, where vector units want it; and the disturbance's last state.

    `count` stops the loop after that many steps, so that one compiled program serves grids of
    many lengths; the rest must be empty. It rules out reverse-mode gradients.
    """
    nodes, dtype = steps.damping.shape[1], steps.couplings.dtype
    disturbed, tables = (None, None) if disturbance is None else disturbance.start()
    rows = jax.tree.map(skew, (Planar.of(steps.couplings), steps.damping, tables))

    def rotate(state: Amplitudes, step: tuple[Planar, Planar, Array]) -> Amplitudes:
        return advance(jax.tree.map(lambda entry: entry[:, None], rotation(*step)), state)

    def turn(carry: Any, row: Any) -> tuple[Any, None]:
        (state, waiting, disturbed), (couplings, damping, table) = carry, row
        early, late = _stages(couplings)
        if disturbance is not None:
            disturbed, extra_early, extra_late = disturbance(disturbed, table)
            early, late = early + extra_early, late + extra_late
        # Couplings wait one turn in the carry. Used at once, their noise would be fused into
        # every output and drawn again for every column, at ten times the cost.
        early, late = jax.tree.map(lambda g: jnp.broadcast_to(g, (nodes, batch)), (early, late))
        return (rotate(state, waiting), (early, late, damping), disturbed), None

    def loop(carry: Any, rows: Any, turns: Array) -> Any:
        def body(k: Array, carry: Any) -> Any:
            return turn(carry, jax.tree.map(lambda table: table[k], rows))[0]

        return jax.lax.fori_loop(0, turns, body, carry)

    start = jnp.broadcast_to(
        jnp.eye(nodes, columns, dtype=dtype)[..., None], (nodes, columns, batch)
    )
    off = Planar.of(jnp.zeros((nodes, batch), dtype))
    carry = in_vacuum(start), (off, off, jnp.zeros_like(steps.damping[0])), disturbed
    if count is None:
        carry, _ = jax.lax.scan(jax.checkpoint(turn, prevent_cse=False), carry, rows)
    else:
        carry = _as_one_kernel(loop, carry, rows, count + nodes - 1)
    state, waiting, disturbed = carry
    return rotate(state, waiting).mode.join(), disturbed


def _stages(couplings: Planar) -> tuple[Planar, Planar]:
    return couplings.map(lambda g: g[..., 0, :]), couplings.map(lambda g: g[..., 1, :])


def _as_one_kernel(function: Callable, *args: Any) -> Any:
    """On a CPU, ask XLA to compile a whole loop into one function, as it does for tiny loops.

    Otherwise it deals the parts of each turn out to its threads, and the cores spend their time
    passing the state back and forth: two of them are then slower than one.
    """

    def whole(*args: Any) -> Any:
        return set_xla_metadata(
            jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false"
        )

    return jax.lax.platform_dependent(*args, cpu=whole, default=function)
