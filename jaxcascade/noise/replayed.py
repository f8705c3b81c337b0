"""Realisations by diffrax: each gets its noisy pulses whole, and is solved with error control."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, UInt32

from ..dynamics import adaptive
from ..dynamics.green import cut, elapsed
from ..dynamics.pieces import Pieces, gauss_times, late_share, merge, within
from ..dynamics.planar import Planar
from ..model.pulses import interpolate
from . import processes
from .disturbances import control_terms
from .experiment import Experiment, Offsets, draw_offsets, draw_paths


def by_diffrax(
    experiment: Experiment, indices: UInt32[Array, "batch"], tolerance: float
) -> tuple[Complex[Array, "batch modes modes"], Float[Array, "2 batch"]]:
    """G_BA without channel and circulator loss, and the control variates."""
    modes = experiment.pulses.modes

    def one(offsets: Offsets | None, path: Array | None) -> Array:
        network = experiment.network
        if offsets is not None:
            network = network.replace(detunings=network.detunings + offsets.detuning)
        edges, couplings = noisy_pieces(experiment, offsets, path)
        intervals = adaptive.Intervals(jnp.diff(edges), couplings, jnp.zeros(len(couplings), int))
        return adaptive.evolve(intervals, network, modes, tolerance).green[modes : 2 * modes]

    paths, controls = draw_paths(experiment, indices), jnp.zeros((2, len(indices)))
    if paths is not None and experiment.sensitivity is not None:
        terms = control_terms(Planar.of(paths.swapaxes(1, 2)), experiment.sensitivity[..., None, :])
        controls = jnp.stack(terms).sum(axis=(1, 2, 3))
    return jax.vmap(one, in_axes=-1)(draw_offsets(experiment, indices), paths), controls


def noisy_pieces(
    experiment: Experiment, offsets: Offsets | None, path: Inexact[Array, "steps 2 nodes"] | None
) -> Pieces:
    """The couplings of one realisation, exactly, from its offsets and its unit-variance path."""
    edges = experiment.edges
    if offsets is None or offsets.delay is None:
        fine, couplings = cut(experiment.pulses, edges)
    else:
        fine, couplings = _delayed(experiment, offsets.delay)
    if offsets is not None:
        couplings = couplings * offsets.factor
    if experiment.noise is not None and path is not None:
        path = processes.deviation(experiment.noise) * path
        owner, shares = within(edges, fine)
        late = late_share(shares)[..., None]
        couplings = couplings + (1 - late) * path[owner, :1] + late * path[owner, 1:]
    return Pieces(fine, couplings)


def _delayed(experiment: Experiment, delays: Float[Array, "nodes"]) -> Pieces:
    times = elapsed(experiment.pulses)
    fine = merge(experiment.edges, jnp.clip(times[:, None] + delays, 0, times[-1]).ravel())

    def one_node(column: Array, delay: Array) -> Array:
        return interpolate(times, column[:, None], gauss_times(fine) - delay)[..., 0]

    return Pieces(fine, jax.vmap(one_node, (1, 0), -1)(experiment.pulses.couplings, delays))
