"""Fidelities of noisy runs: the pure core of a study.

Pulse noise is drawn exactly at the two Gauss points of every step of a grid, and is the straight
line through them within the step. That line has the exact mean square, which lines between the
ends of steps would not. Both integrators see the same function of time.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int, UInt32
from numpy.typing import ArrayLike

from .. import checks
from ..dynamics import adaptive, wavefront
from ..dynamics.green import delivered, fixed_grid
from ..dynamics.methods import Diffrax, Method, Wavefront, as_method, step_tolerance
from ..dynamics.pieces import Pieces, gauss_times, interval_of, late_share, merge
from ..dynamics.planar import Planar
from ..model.fidelity import fidelity
from ..model.network import Network, per_node
from ..model.protocol import Protocol, required
from ..model.pulses import Pulses, interpolate
from . import processes
from .processes import Noise, PulseNoise, StaticErrors
from .random import Words, seed_words


class Experiment(eqx.Module):
    """One protocol under one noise on one grid.

    Attributes:
        count: how many steps of `edges` are in use, if not all.
        sensitivity: weights of the control variates at each Gauss point, if they are wanted.
        real: a promise that all couplings are real and all nodes resonant.
    """

    pulses: Pulses
    target: Complex[Array, "modes modes"]
    network: Network
    edges: Float[Array, "steps+1"]
    noise: PulseNoise | None = None
    errors: StaticErrors | None = None
    seed: UInt32[Array, "2"] = eqx.field(default_factory=lambda: seed_words(0))
    count: Int[Array, ""] | None = None
    sensitivity: Float[Array, "steps nodes 2 3"] | None = None
    real: bool = eqx.field(static=True, default=False)


def noisy_fidelities(
    protocol: Protocol,
    noise: Noise,
    realisations: ArrayLike,
    *,
    seed: int = 0,
    method: Method | str = "wavefront",
) -> Float[Array, "realisations"]:
    """The fidelity in each of the numbered realisations. Safe under `jit`, `vmap` and `grad`.

    The noise lives on the grid of `method`, which must resolve its bandwidth; for `Diffrax` that
    is the grid of `Wavefront()`. `robustness` picks a grid for you.

    >>> from jaxcascade import Pulses
    >>> protocol = Protocol(Pulses([0.0, 2.0], jnp.ones((2, 2))), [[1.0]])
    >>> noisy_fidelities(protocol, PulseNoise(1e-3, 1.0), jnp.arange(8)).shape
    (8,)
    """
    checks.instance("protocol", protocol, Protocol)
    method, (moving, static) = as_method(method), processes.split_noise(noise)
    processes.require_single(moving)
    edges, _ = fixed_grid(protocol.pulses, method if isinstance(method, Wavefront) else Wavefront())
    experiment = Experiment(
        protocol.pulses,
        required(protocol.target),
        protocol.network,
        edges,
        moving,
        static,
        seed_words(seed),
    )
    return run(experiment, jnp.atleast_1d(jnp.asarray(realisations)), method)[:, 0]


@eqx.filter_jit
def run(experiment: Experiment, indices: UInt32[Array, "batch"], method: Method) -> Array:
    return run_prepared(experiment, nominal_steps(experiment), indices, method)


@jax.jit
def nominal_steps(experiment: Experiment) -> wavefront.Steps:
    """The part of the work that all realisations share."""
    pulses, edges = experiment.pulses, experiment.edges
    pieces = Pieces.of(pulses, merge(edges, pulses.times))
    steps = wavefront.discretise(pieces, experiment.network, edges)
    return steps._replace(couplings=steps.couplings.real) if experiment.real else steps


def run_prepared(
    experiment: Experiment, steps: wavefront.Steps, indices: UInt32[Array, "batch"], method: Method
) -> Float[Array, "batch values"]:
    """For each realisation its fidelity, followed by any control variates."""
    offsets = draw_offsets(experiment, indices)
    if isinstance(method, Diffrax):
        green, controls = _by_diffrax(experiment, offsets, indices, step_tolerance(method))
    else:
        green, controls = _by_wavefront(experiment, steps, offsets, indices)
    transfer = delivered(green, experiment.network)
    return jnp.column_stack([fidelity(transfer, experiment.target), *controls])


class Offsets(NamedTuple):
    """Static errors as they fell in each realisation."""

    factor: Complex[Array, "nodes batch"]
    detuning: Float[Array, "nodes batch"]
    delay: Float[Array, "nodes batch"] | None


def draw_offsets(experiment: Experiment, indices: UInt32[Array, "batch"]) -> Offsets | None:
    errors, modes = experiment.errors, experiment.pulses.modes
    if errors is None:
        return None
    normals = processes.static_normals(experiment.seed, indices, 2 * modes)
    gain, phase, detuning, delay = (
        None if sigma is None else per_node(f"the {name} error", sigma, modes)[:, None] * draw
        for (name, sigma), draw in zip(vars(errors).items(), normals, strict=True)
    )
    return Offsets((1 + gain) * jnp.exp(1j * phase), detuning, delay)  # type: ignore[operator, arg-type]


def _delayed(pulses: Pulses, delay: Float[Array, "nodes"], t: Array) -> Complex[Array, "... nodes"]:
    def one_node(column: Array, lag: Array) -> Array:
        return interpolate(pulses.times, column[:, None], t - lag)[..., 0]

    return jax.vmap(one_node, in_axes=(1, 0), out_axes=-1)(pulses.couplings, delay)


def _shifted(times: Float[Array, "k"], delay: Float[Array, "nodes"]) -> Float[Array, "k*nodes"]:
    return jnp.clip(times[:, None] + delay, times[0], times[-1]).ravel()


def _by_wavefront(
    experiment: Experiment, steps: wavefront.Steps, offsets: Offsets | None, indices: Array
) -> tuple[Complex[Array, "batch nodes modes"], list[Array]]:
    pulses, network, edges = experiment.pulses, experiment.network, experiment.edges
    duration = edges[-1] - edges[0]
    frame = wavefront.own_frame(network.detunings, edges).swapaxes(1, 2)[..., None]
    free = wavefront.free_evolution(network, duration)[:, None]
    if offsets is not None:
        couplings = steps.couplings
        if offsets.delay is not None:
            couplings = jax.vmap(_delayed_steps, (None, 1), -1)(experiment, offsets.delay)
        drift = jax.vmap(wavefront.own_frame, (1, None), -1)(offsets.detuning, edges).swapaxes(1, 2)
        steps = steps._replace(couplings=couplings * drift * offsets.factor[:, None])
        frame, free = frame * drift, free * jnp.exp(-1j * offsets.detuning * duration)

    disturbance = None
    if experiment.noise is not None:
        weight = processes.deviation(experiment.noise) * wavefront.bin_weight(jnp.diff(edges))
        disturbance = _DrawnInLoop(
            processes.pulse_keys(experiment.noise, experiment.seed, indices),
            processes.transitions(experiment.noise, gauss_times(edges)),
            weight[:, None, None, None] * (frame.real if experiment.real else frame),
            experiment.sensitivity,
        )
    green, last = wavefront.sweep_batch(
        steps, pulses.modes, len(indices), disturbance, experiment.count
    )
    controls = [] if disturbance is None else [sums.sum(axis=0) for sums in last[0]]
    return jnp.moveaxis(green * free[:, None], -1, 0), controls


def _delayed_steps(experiment: Experiment, delay: Float[Array, "nodes"]) -> Array:
    pulses, edges = experiment.pulses, experiment.edges
    # The jumps at both ends get edges of their own; the quadrature copes with the moved kinks.
    fine = merge(edges, pulses.times, _shifted(pulses.times[np.array([0, -1])], delay))
    pieces = Pieces.of(lambda t: _delayed(pulses, delay, t), fine)
    return wavefront.discretise(pieces, experiment.network, edges).couplings[..., 0]


class _DrawnInLoop(NamedTuple):
    """Pulse noise as a `Disturbance` of the wavefront."""

    keys: list[Words]
    law: Float[Array, "steps 2 2"]
    scale: Inexact[Array, "steps nodes 2 batch"]
    sensitivity: Float[Array, "steps nodes 2 3"] | None

    def start(self) -> tuple[Any, Any]:
        steps, nodes = self.scale.shape[:2]
        rest = processes.at_rest(self.keys, nodes)
        sums = [] if self.sensitivity is None else [rest.re, rest.re]
        step = -jnp.arange(nodes)
        law = jnp.broadcast_to(self.law[:, None], (steps, nodes, 2, 2))
        state = sums, rest, step, processes.draw(self.keys, step, nodes)
        return state, (law, Planar.of(self.scale), self.sensitivity)

    def __call__(self, state: Any, row: Any) -> tuple[Any, Planar, Planar]:
        (sums, previous, step, drawn), (law, scale, sensitivity) = state, row
        early, late = processes.next_pair(previous, law, drawn)
        if sensitivity is not None:
            for k, value in enumerate((early, late)):
                terms = _control_terms(value, sensitivity[:, k, None])
                sums = [total + term for total, term in zip(sums, terms, strict=True)]
        # Drawn a turn ahead, for the reason given in `sweep_batch`.
        state = sums, late, step + 1, processes.draw(self.keys, step + 1, len(step))
        return state, early * scale.map(lambda s: s[:, 0]), late * scale.map(lambda s: s[:, 1])


def _control_terms(value: Planar, weights: Float[Array, "... 3"]) -> tuple[Array, Array]:
    """A linear and a quadratic form of unit-variance noise, both with a mean of exactly zero."""
    linear = weights[..., 0] * value.re
    if value.im is None:
        return linear, weights[..., 2] * (value.abs2() - 1)
    return linear + weights[..., 1] * value.im, weights[..., 2] * (value.abs2() - 2)


def noisy_pieces(
    experiment: Experiment, offsets: Offsets | None, path: Inexact[Array, "steps 2 nodes"] | None
) -> Pieces:
    """The couplings of one realisation, exactly, from its offsets and its unit-variance path."""
    pulses, edges = experiment.pulses, experiment.edges
    delay = None if offsets is None else offsets.delay
    fine = merge(edges, pulses.times if delay is None else _shifted(pulses.times, delay))
    t = gauss_times(fine)
    couplings = pulses(t) if delay is None else _delayed(pulses, delay, t)
    if offsets is not None:
        couplings = couplings * offsets.factor
    if experiment.noise is not None and path is not None:
        path = processes.deviation(experiment.noise) * path
        owner = interval_of(edges, t.mean(axis=1))
        width = jnp.diff(edges)[owner, None]
        late = late_share((t - edges[owner, None]) / jnp.where(width > 0, width, 1))[..., None]
        couplings = couplings + (1 - late) * path[owner, :1] + late * path[owner, 1:]
    return Pieces(fine, couplings)


def draw_paths(experiment: Experiment, indices: Array) -> Inexact[Array, "k 2 nodes batch"] | None:
    if experiment.noise is None:
        return None
    keys = processes.pulse_keys(experiment.noise, experiment.seed, indices)
    nodes = 2 * experiment.pulses.modes
    return processes.unit_paths(experiment.noise, gauss_times(experiment.edges), nodes, keys)


def _by_diffrax(
    experiment: Experiment, offsets: Offsets | None, indices: Array, tolerance: float
) -> tuple[Complex[Array, "batch nodes modes"], list[Array]]:
    def one(offsets: Offsets | None, path: Array | None) -> Array:
        network = experiment.network
        if offsets is not None:
            network = network.replace(detunings=network.detunings + offsets.detuning)
        pieces = noisy_pieces(experiment, offsets, path)
        return adaptive.evolve(pieces, network, experiment.pulses.modes, tolerance).green

    paths, controls = draw_paths(experiment, indices), []
    if paths is not None and experiment.sensitivity is not None:
        terms = _control_terms(
            Planar.of(paths.swapaxes(1, 2)), experiment.sensitivity[..., None, :]
        )
        controls = [term.sum(axis=(0, 1, 2)) for term in terms]
    return jax.vmap(one, in_axes=-1)(offsets, paths), controls
