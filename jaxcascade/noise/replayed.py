"""Realisations by diffrax: each gets its noisy pulses whole, and is solved with error control."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, UInt32

from ..dynamics import adaptive
from ..dynamics.green import cut, elapsed
from ..dynamics.pieces import Pieces, gauss_times, late_share, merge, within
from ..model.pulses import interpolate
from . import processes
from .controls import summed_controls
from .experiment import Experiment, Offsets, draw_offsets, draw_pulse_noise
from .paths import Paths, at_end


def by_diffrax(
    experiment: Experiment, indices: UInt32[Array, "batch"], paths: Paths, tolerance: float
) -> tuple[Complex[Array, "batch modes modes"], Float[Array, "2 batch"]]:
    """G_BA without channel and circulator loss, and the control variates of pulse noise."""
    modes = experiment.pulses.modes

    def one(offsets: Offsets | None, unit: Array | None, paths: Paths) -> Array:
        network = experiment.network
        if offsets is not None:
            network = network.replace(detunings=network.detunings + offsets.detuning)
        edges, couplings = noisy_pieces(experiment, offsets, unit, paths)
        intervals = adaptive.Intervals(jnp.diff(edges), couplings, jnp.zeros(len(couplings), int))
        block = adaptive.evolve(intervals, network, modes, tolerance).green[modes : 2 * modes]
        if paths.frequency is None:
            return block
        return block * jnp.exp(-1j * at_end(paths.frequency, experiment.count)[modes:, None])

    unit, controls = draw_pulse_noise(experiment, indices), jnp.zeros((2, len(indices)))
    if unit is not None and experiment.sensitivity is not None:
        controls = summed_controls(unit, experiment.sensitivity)
    return jax.vmap(one, in_axes=-1)(draw_offsets(experiment, indices), unit, paths), controls


def noisy_pieces(
    experiment: Experiment,
    offsets: Offsets | None,
    unit: Inexact[Array, "steps 2 nodes"] | None,
    paths: Paths,
) -> Pieces:
    """The couplings of one realisation, in the frames that turn with its noisy frequencies.

    `unit` is its pulse noise at unit variance. Sums are exact, and a product with the noise is the
    line through its values at the Gauss points of each piece.
    """
    edges = experiment.edges
    if offsets is None or offsets.delay is None:
        fine, couplings = cut(experiment.pulses, edges)
    else:
        fine, couplings = _delayed(experiment, offsets.delay)
    owner, shares = within(edges, fine)
    late = late_share(shares)[..., None]

    def on_pieces(path: Inexact[Array, "steps 2 nodes"]) -> Inexact[Array, "pieces 2 nodes"]:
        return (1 - late) * path[owner, :1] + late * path[owner, 1:]

    if offsets is not None:
        couplings = couplings * offsets.factor
    if paths.gain is not None:
        couplings = couplings * (1 + on_pieces(paths.gain))
    if paths.pulse is not None:
        couplings = couplings + on_pieces(paths.pulse)
    if experiment.noise is not None and unit is not None:
        couplings = couplings + on_pieces(processes.deviation(experiment.noise) * unit)
    if paths.frequency is not None:
        couplings = couplings * jnp.exp(1j * on_pieces(paths.frequency))
    return Pieces(fine, couplings)


def _delayed(experiment: Experiment, delays: Float[Array, "nodes"]) -> Pieces:
    times = elapsed(experiment.pulses)
    fine = merge(experiment.edges, jnp.clip(times[:, None] + delays, 0, times[-1]).ravel())

    def one_node(column: Array, delay: Array) -> Array:
        return interpolate(times, column[:, None], gauss_times(fine) - delay)[..., 0]

    return Pieces(fine, jax.vmap(one_node, (1, 0), -1)(experiment.pulses.couplings, delays))
