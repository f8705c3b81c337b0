"""The error-controlled integrator, which judges every reported fidelity.

Each interval between samples is a diffrax solve of its own. No step can therefore cross a kink or
pass over a pulse, and the number of steps has no cap.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, Complex, Float, Int
from tqdm import tqdm

from .. import checks
from ..model.fidelity import abs2
from ..model.network import Network
from .grids import padded
from .pieces import Pieces, late_share

_BLOCK = 128


class Interval(NamedTuple):
    width: Float[Array, ""]
    couplings: Complex[Array, "2 nodes"]
    slot: Int[Array, ""]


class Integrand(eqx.Module):
    """A real function of G to integrate along the way. It must not see the phases of G's rows."""

    def __call__(self, green: Complex[Array, "nodes columns"]) -> Float[Array, "..."]:
        return abs2(green)


class State(NamedTuple):
    """G without channel and circulator loss, the integral, and G at the save times."""

    green: Complex[Array, "nodes columns"]
    integral: Float[Array, "..."]
    history: Complex[Array, "saves nodes columns"]


def evolve(
    pieces: Pieces,
    network: Network,
    columns: int,
    tolerance: float,
    slots: Int[Array, "intervals"] | None = None,
    saves: int = 0,
    bar: tqdm | None = None,
    integrand: Integrand | None = None,
) -> State:
    """Integrate the first `columns` columns of the Green's function over all pieces.

    With a progress `bar` the arrays must be concrete.
    """
    count, _, nodes = pieces.couplings.shape
    real, complex_ = (jax.dtypes.canonicalize_dtype(kind) for kind in (float, complex))
    xp = jnp if bar is None else np
    start, integrand = xp.eye(nodes, columns, dtype=complex_), integrand or Integrand()
    state = State(
        start,
        xp.zeros(eqx.filter_eval_shape(integrand, start).shape, real),
        xp.zeros((saves, nodes, columns), complex_),
    )
    intervals = Interval(
        xp.diff(xp.asarray(pieces.edges)),
        xp.asarray(pieces.couplings),
        xp.zeros(count, np.int32) if slots is None else xp.asarray(slots),
    )
    advance = partial(_advance, network=network, tolerance=tolerance, integrand=integrand)
    return advance(state, intervals) if bar is None else _in_blocks(advance, state, intervals, bar)


def _in_blocks(advance: Callable, state: State, intervals: Interval, bar: tqdm) -> State:
    """One compiled program then serves any number of samples, and Ctrl-C is heard on the way."""
    history = np.asarray(state.history)
    place: Any = np.arange(_BLOCK, dtype=np.int32)
    scratch: Any = np.zeros((_BLOCK if len(history) else 0, *history.shape[1:]), history.dtype)
    used = np.flatnonzero((intervals.width > 0) | (intervals.slot < len(history)))
    bar.total = len(used)
    for chosen in np.split(used, range(_BLOCK, len(used), _BLOCK)):
        # Past the end, the last interval repeats with no width.
        width, couplings, slots = (field[padded(chosen, _BLOCK)] for field in intervals)
        block = Interval(width * (place < len(chosen)), couplings, place)
        state = jax.block_until_ready(advance(state._replace(history=scratch), block))
        if len(history):
            saved = slots < len(history)
            history[slots[saved]] = np.asarray(state.history)[saved]
        bar.update(len(chosen))
    return state._replace(history=checks.as_array(history, complex))


@eqx.filter_jit
def _advance(
    state: State, intervals: Interval, network: Network, tolerance: float, integrand: Integrand
) -> State:
    cross = jax.checkpoint(
        lambda green, interval: _cross(green, interval, network, tolerance, integrand)
    )

    def step(state: State, interval: Interval) -> tuple[State, None]:
        green, integral = cross(state.green, interval)
        history = state.history
        if len(history):
            history = history.at[interval.slot].set(green, mode="drop")
        return State(green, state.integral + integral, history), None

    return jax.lax.scan(step, state, intervals)[0]


def _cross(
    green: Complex[Array, "nodes columns"],
    interval: Interval,
    network: Network,
    tolerance: float,
    integrand: Integrand,
) -> tuple[Complex[Array, "nodes columns"], Float[Array, "..."]]:
    """G after one interval and the integral over it; NaN if the solver fails."""
    rates = 2 * abs2(interval.couplings).max(axis=0) + jnp.abs(network.detunings) + network.decay
    # No step may span so many turns that its error estimate could pass by luck. An idle node only
    # turns, which its own frame takes care of.
    idle = jnp.all(interval.couplings == 0, axis=0)
    turns = jax.lax.stop_gradient(interval.width * jnp.where(idle, network.decay, rates).max())
    couplings = interval.couplings
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_derivative),  # type: ignore[arg-type]
        diffrax.Tsit5(),
        t0=0.0,
        t1=1.0,
        dt0=1.0,  # a traced one would be checked by a callback to the host
        y0=(jnp.stack([green.real, green.imag]), jnp.zeros_like(integrand(green))),
        args=(interval.width, couplings.real, couplings.imag, network, integrand),
        stepsize_controller=diffrax.PIDController(
            rtol=tolerance,
            atol=tolerance,
            norm=optimistix.max_norm,
            dtmax=1 / jnp.maximum(turns / 2, 1),
            dtmin=float(jnp.finfo(green.dtype).eps),
            force_dtmin=False,
        ),
        max_steps=None,
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=16),
        throw=False,
    )
    parts, integral = solution.ys
    real, imag = jnp.where(solution.result == diffrax.RESULTS.successful, parts[0], jnp.nan)
    turn = jnp.exp(-1j * network.detunings * interval.width)
    return turn[:, None] * jax.lax.complex(real, imag), integral[0]


def _derivative(
    fraction: Float[Array, ""], state: tuple[Array, Array], args: tuple[Any, ...]
) -> tuple[Float[Array, "2 nodes columns"], Array]:
    """dc/dt = −γc/2 − g (cumsum(g* c) − g* c/2), each node in the frame of its own detuning.

    Time counts in fractions of the interval, and arrays are real, as diffrax wants them.
    """
    width, real, imag, network, integrand = args
    detunings, decay = network.detunings, network.decay
    early, late = jax.lax.complex(real, imag)
    g = (early + late_share(fraction) * (late - early)) * jnp.exp(1j * detunings * width * fraction)
    c = jax.lax.complex(*state[0])
    emitted = jnp.conj(g)[:, None] * c
    change = -decay[:, None] / 2 * c - g[:, None] * (jnp.cumsum(emitted, axis=0) - emitted / 2)
    return width * jnp.stack([change.real, change.imag]), width * integrand(c)
