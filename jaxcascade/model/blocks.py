"""The network as a chain of passive linear blocks.

A block has some modes x, a generator M and a port ℓ to the line:

    dx/dt = −M x − ℓ f_in,    f_out = f_in + ℓ† x,    M + M† = ℓ ℓ† + decay.

The paper's node is the block with one mode. A buffered node has two. Register A before a mirror is
one block with all of its nodes as members. Wherever modes are listed, the 2N storage modes come
first and any buffers after them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Shaped

from .. import checks
from .network import Network


class Block(NamedTuple):
    generator: Complex[Array, "size size blocks *rest"]
    port: Complex[Array, "size blocks *rest"]


class Buffers(NamedTuple):
    widths: Float[Array, "members blocks"]
    detunings: Float[Array, "members blocks"]
    decay: Float[Array, "members blocks"]


class Stretch(NamedTuple):
    """Blocks of one kind that follow each other on the line."""

    ports: Float[Array, "members blocks"]  # how strongly each node couples to the line
    exchange: Float[Array, "members members blocks"]  # what the way by the mirror adds to H
    buffers: Buffers | None

    def at(
        self,
        couplings: Complex[Array, "members blocks *rest"],
        damping: Float[Array, "members blocks *rest"],
        weight: Float[Array, "blocks *rest"] | float = 1.0,
    ) -> Block:
        """The blocks for the couplings g and the damping γ/2 of the storage modes.

        All rates may be per time h, not per unit time, if `weight` is √h.
        """
        ports, exchange, buffers = jax.tree.map(
            lambda x: x.reshape(x.shape + (1,) * (couplings.ndim - 2)), self
        )
        line = ports[:, None] * ports / 2 + 1j * exchange
        if buffers is None:
            through_line = couplings[:, None] * couplings.conj() * line
            return Block(through_line + diagonal(damping), couplings * ports)
        leak = jnp.sqrt(buffers.widths) * weight
        swap = couplings * leak / 2
        own = (1j * buffers.detunings + buffers.decay / 2) * weight**2
        rows = (
            (diagonal(damping), diagonal(-swap)),
            (diagonal(swap.conj()), leak[:, None] * leak * line + diagonal(own)),
        )
        generator = jnp.concatenate([jnp.hstack(jnp.broadcast_arrays(*row)) for row in rows])
        return Block(generator, jnp.concatenate([0 * leak, leak * ports]))


Chain = tuple[Stretch, ...]


def chain_of(network: Network, by_register: bool = False) -> Chain:
    """The blocks of a network that is spelled out per node, in as few stretches as they allow."""
    nodes = len(network.decay)
    modes, ports = nodes // 2, line_ports(network)

    def stretch(part: slice, members: int, exchange: Array | None = None) -> Stretch:
        def own(values: Any) -> Any:
            return jnp.asarray(values, float)[part].reshape(members, -1)

        fields = network.buffer, network.buffer_detunings, network.buffer_decay
        buffers = None if network.buffer is None else Buffers(*map(own, fields))
        exchange = 0 * own(ports)[None] if exchange is None else jnp.asarray(exchange)[..., None]
        return Stretch(own(ports), exchange, buffers)

    if network.mirror is not None:
        return stretch(slice(modes), modes, _exchange(network.mirror)), stretch(
            slice(modes, None), 1
        )
    parts = (slice(modes), slice(modes, None)) if by_register else (slice(None),)
    return tuple(stretch(part, 1) for part in parts)


def backwards(chain: Chain) -> Chain:
    """The chain whose M is the transpose, given conjugate couplings in reverse order."""
    return jax.tree.map(jnp.flip, chain[::-1])


def dense_generator(
    network: Network, couplings: Complex[Any, "*batch nodes"]
) -> Complex[Any, "*batch modes modes"]:
    """M of the whole chain, without channel and circulator loss. In NumPy unless it is traced."""
    xp = _namespace(network, couplings)
    g, line = xp.asarray(couplings)[..., None], line_matrix(network)
    own = xp.diag(1j * xp.asarray(network.detunings) + xp.asarray(network.decay) / 2)
    if network.buffer is None:
        return own + g * line * g.conj().swapaxes(-1, -2)
    fields = network.buffer, network.buffer_detunings, network.buffer_decay
    widths, detunings, decay = map(xp.asarray, fields)
    leaks = xp.sqrt(widths)
    swap = g * xp.diag(leaks) / 2
    ringing = xp.diag(1j * detunings + decay / 2) + leaks[:, None] * line * leaks
    return xp.block([[own + 0 * swap, -swap], [swap.conj(), ringing + 0 * swap]])


def line_matrix(network: Network) -> Complex[Any, "nodes nodes"]:
    """W, with which the line adds u_μ W_μν u*_ν to M. u is g, or √κ for a buffer."""
    xp, ports = _namespace(network), line_ports(network)
    modes = len(ports) // 2
    order = np.tri(2 * modes) - np.eye(2 * modes) / 2
    if network.mirror is None:
        return xp.outer(ports, ports) * order
    order[:modes, :modes] = 0.5
    return xp.outer(ports, ports) * order + 1j * xp.pad(_exchange(network.mirror), (0, modes))


def line_ports(network: Network) -> Float[Any, "nodes"]:
    """The factor on each node's coupling to the line: `line_signs`, and cos φ before a mirror."""
    xp, signs = _namespace(network), line_signs(network)
    if network.mirror is None:
        return signs
    return signs * xp.concatenate([xp.cos(network.mirror), xp.ones_like(network.mirror)])


def line_signs(network: Network) -> Float[np.ndarray, "nodes"]:
    """A buffered block reverses the field. The chain leaves that out, and reverses later ports."""
    nodes = len(network.decay)
    blocks_before = np.arange(nodes) - (0 if network.mirror is None else nodes // 2 - 1)
    return (1.0 if network.buffer is None else -1.0) ** np.maximum(blocks_before, 0)


def _exchange(phases: Float[Any, "modes"]) -> Float[Any, "modes modes"]:
    """sin φ_j cos φ_k / 2, where j is the node that is further from the mirror."""
    xp = _namespace(phases)
    pairs = xp.outer(xp.sin(phases), xp.cos(phases)) / 2
    return xp.tril(pairs) + xp.tril(pairs, -1).T


def _namespace(*trees: Any) -> Any:
    return jnp if checks.is_traced(trees) else np


def per_stretch(chain: Chain, values: Shaped[Array, "modes ..."]) -> list[Array]:
    """Values for each node, or for each mode, with leading axes (members or size, blocks)."""
    ends = np.cumsum([stretch.ports.size for stretch in chain])
    parts = jnp.split(values.reshape(-1, ends[-1], *values.shape[1:]), ends[:-1], axis=1)
    return [
        part.reshape(-1, stretch.ports.shape[1], *values.shape[1:])
        for stretch, part in zip(chain, parts, strict=True)
    ]


def per_mode(chain: Chain, parts: list[Array]) -> Shaped[Array, "modes ..."]:
    """The inverse of `per_stretch`."""
    rest = parts[0].shape[2:]
    layers = [
        part.reshape(-1, stretch.ports.size, *rest)
        for stretch, part in zip(chain, parts, strict=True)
    ]
    return jnp.concatenate(layers, axis=1).reshape(-1, *rest)


def times(matrix: Shaped[Array, "rows size ..."], vector: Shaped[Array, "size ..."]) -> Array:
    """A product over the leading axes, which leaves the last ones to the vector units."""
    return jnp.sum(matrix * vector, axis=1)


def diagonal(values: Shaped[Array, "size ..."]) -> Shaped[Array, "size size ..."]:
    size = len(values)
    return jnp.where(
        np.eye(size, dtype=bool).reshape(size, size, *[1] * (values.ndim - 1)), values, 0
    )
