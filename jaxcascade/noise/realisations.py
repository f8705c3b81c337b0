"""Fidelities of noisy runs: the pure core of a study."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32
from numpy.typing import ArrayLike

from .. import checks
from ..dynamics.green import delivered, fixed_grid
from ..dynamics.grids import mention_rounding
from ..dynamics.methods import Diffrax, Method, Wavefront, as_method, step_tolerance
from ..errors import InputError
from ..model.fidelity import fidelity
from ..model.protocol import Protocol, required
from . import processes
from .experiment import Experiment
from .processes import Noise
from .random import seed_words
from .replayed import by_diffrax
from .swept import Tables, by_wavefront, tables_for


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

    >>> from jaxcascade import PulseNoise, Pulses
    >>> protocol = Protocol(Pulses([0.0, 2.0], jnp.ones((2, 2))), [[1.0]])
    >>> noisy_fidelities(protocol, PulseNoise(1e-3, 1.0), jnp.arange(8)).shape
    (8,)
    """
    checks.instance("protocol", protocol, Protocol)
    method, (moving, static) = as_method(method), processes.split_noise(noise)
    processes.require_single(moving)
    pulses, network, target = protocol.pulses, protocol.network, required(protocol.target)
    mention_rounding(pulses, network)
    grid = fixed_grid(pulses, method if isinstance(method, Wavefront) else Wavefront())
    experiment = Experiment(pulses, target, network, grid, moving, static, seed_words(seed))
    return run(experiment, _as_indices(realisations), method)[:, 0]


def _as_indices(realisations: ArrayLike) -> UInt32[Array, "batch"]:
    if checks.is_traced(realisations):
        return jnp.atleast_1d(checks.real("realisations", jnp.asarray(realisations)))
    numbers = checks.within("realisations", realisations, 0, 2**32 - 1)
    if numbers.ndim > 1 or (numbers % 1).any():
        raise InputError("realisations must be a whole number, or a list of them")
    return checks.as_array(numbers.reshape(-1), jnp.uint32)


@eqx.filter_jit
def run(experiment: Experiment, indices: UInt32[Array, "batch"], method: Method) -> Array:
    steps = experiment.grid.steps(experiment.pulses, experiment.network)
    return run_prepared(experiment, tables_for(experiment, steps), indices, method)


def run_prepared(
    experiment: Experiment, tables: Tables, indices: UInt32[Array, "batch"], method: Method
) -> Float[Array, "batch values"]:
    """For each realisation its fidelity, followed by any control variates."""
    if isinstance(method, Diffrax):
        block, controls = by_diffrax(experiment, indices, step_tolerance(method))
    else:
        block, controls = by_wavefront(experiment, tables, indices)
    fidelities = fidelity(delivered(block, experiment.network), experiment.target)[:, None]
    return fidelities if experiment.sensitivity is None else jnp.hstack([fidelities, controls.T])
