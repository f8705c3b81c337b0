"""The Green's function of given pulses: the pure core, safe under `jit`, `vmap` and `grad`."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from tqdm import tqdm

from .. import checks, limits
from ..errors import InputError
from ..model.network import Network, NetworkLike, as_network, transmission
from ..model.pulses import Pulses
from . import adaptive, wavefront
from .grids import subdivide
from .methods import Diffrax, Method, Wavefront, as_method, step_tolerance
from .pieces import Pieces, merge, with_saves


class Evolution(NamedTuple):
    """G at the end and at the save times, without `transmission`; ∫|G|² dt where known."""

    green: Complex[Array, "nodes columns"]
    history: Complex[Array, "saves nodes columns"]
    exposure: Float[Array, "nodes columns"] | None = None


def transfer_matrix(
    pulses: Pulses, network: NetworkLike = None, *, method: Method | str = "wavefront"
) -> Complex[Array, "modes modes"]:
    """G_BA at the last sample, so that b(end) = G_BA a(start) + vacuum.

    The grid depends on shapes alone, never on values. `simulate` adds an error estimate.

    >>> pulses = Pulses([0.0, 2.0], jnp.ones((2, 2)))
    >>> round(float(transfer_matrix(pulses)[0, 0].real), 6)  # −T exp(−T/2)
    -0.735759
    """
    checks.instance("pulses", pulses, Pulses)
    modes, method = pulses.modes, as_method(method)
    network = as_network(network, modes)
    saves = checks.as_array([])
    if isinstance(method, Diffrax):
        green = by_diffrax(pulses, network, method, modes, saves).green
    else:
        green = by_wavefront(pulses, network, modes, saves, *fixed_grid(pulses, method)).green
    return delivered(green, network)


def delivered(
    green: Complex[Array, "*batch nodes modes"], network: Network
) -> Complex[Array, "*batch modes modes"]:
    """G_BA from an integrator's result, with channel and circulator loss put in."""
    modes = green.shape[-1]
    return green[..., modes:, :] * transmission(network, modes)[modes:, :modes]


def fixed_grid(pulses: Pulses, method: Wavefront) -> tuple[Float[Array, "edges"], bool]:
    """The grid that `method` spells out, and whether every sample lies on it."""
    if method.step is None:
        intervals = len(pulses.times) - 1
        parts = method.substeps or max(2, math.ceil(256 / intervals))
        limits.require("integration steps", intervals * parts, limits.STEPS)
        return subdivide(pulses.times, parts), True
    if checks.is_traced(pulses.times):
        raise InputError("Wavefront(step=…) needs times that are not traced; use substeps=…")
    start, end = np.asarray(pulses.times, float)[[0, -1]]
    count = (end - start) / method.step
    limits.require("integration steps", count, limits.STEPS)
    return checks.as_array(np.linspace(start, end, math.ceil(count * (1 - 1e-12)) + 1)), False


def by_diffrax(
    pulses: Pulses,
    network: Network,
    method: Diffrax,
    columns: int,
    saves: Float[Array, "saves"],
    bar: tqdm | None = None,
) -> Evolution:
    pieces, slots = _pieces(pulses, saves)
    end = adaptive.evolve(pieces, network, columns, step_tolerance(method), slots, len(saves), bar)
    return Evolution(end.green, end.history, end.integral)


@jax.jit
def _pieces(pulses: Pulses, saves: Float[Array, "saves"]) -> tuple[Pieces, Int[Array, "k"]]:
    edges, slots = with_saves(pulses.times, saves)
    return Pieces.of(pulses, edges), slots


@partial(jax.jit, static_argnames=("columns", "aligned"))
def by_wavefront(
    pulses: Pulses,
    network: Network,
    columns: int,
    saves: Float[Array, "saves"],
    edges: Float[Array, "edges"],
    aligned: bool,
) -> Evolution:
    """Step between `edges`. `aligned` promises that the pulses are linear in every step."""
    edges, slots = with_saves(edges, saves)
    if aligned:
        steps = wavefront.discretise(Pieces.of(pulses, edges), network)
    else:
        steps = wavefront.discretise(Pieces.of(pulses, merge(edges, pulses.times)), network, edges)
    green, history = wavefront.sweep(steps, columns, slots, len(saves))
    duration = edges[-1] - edges[0]
    elapsed = jnp.clip(saves - edges[0], 0, duration)
    return Evolution(
        green * wavefront.free_evolution(network, duration)[:, None],
        history * wavefront.free_evolution(network, elapsed)[..., None],
    )
