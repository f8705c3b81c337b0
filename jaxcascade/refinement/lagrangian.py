"""The loss that optax minimises: an objective, with the limits as an augmented Lagrangian."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Complex, Float, UInt32

from ..dynamics.green import Grid
from ..dynamics.methods import Wavefront
from ..errors import InputError
from ..model.network import Network
from ..model.pulses import Pulses
from ..noise.experiment import Experiment
from ..noise.processes import PulseNoise, StaticErrors
from ..noise.realisations import run
from .task import Ansatz, Point


class Ensemble(eqx.Module):
    """A fixed set of realisations to train on."""

    noise: PulseNoise | None
    errors: StaticErrors | None
    seed: UInt32[Array, "2"]
    samples: int = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    def mean_fidelity(self, pulses: Pulses, target: Array, network: Network) -> Float[Array, ""]:
        grid = Grid(None, self.substeps)
        experiment = Experiment(pulses, target, network, grid, self.noise, self.errors, self.seed)
        return run(experiment, jnp.arange(self.samples), Wavefront()).mean()


class Penalties(NamedTuple):
    """Multipliers and stiffness for the limits, and for each target's fidelity."""

    limits: Float[Any, "limits"]  # None if there are no limits
    limit_stiffness: Float[Any, ""]
    goals: Float[Any, "batch"]
    goal_stiffness: Float[Any, ""]
    log_allowed: Float[Any, "batch"]  # log(1 − F) to hold, as the fast integrator sees it


class Measures(NamedTuple):
    log_infidelities: Float[Array, "batch"]
    excess: Float[Array, "limits"] | None


class Lagrangian(eqx.Module):
    """log T under a fidelity constraint if `shortest`, else log(1 − F)."""

    ansatz: Ansatz
    targets: Complex[Array, "batch modes modes"]
    network: Network
    fixed_duration: Float[Array, ""] | None
    ensemble: Ensemble | None
    shortest: bool = eqx.field(static=True)

    def __call__(self, point: Point, penalties: Penalties) -> tuple[Float[Array, ""], Measures]:
        log_infidelities, excess = measures = self._measure(point)
        if self.shortest:
            missing = log_infidelities - penalties.log_allowed
            loss = point.log_duration + _penalty(missing, penalties.goals, penalties.goal_stiffness)
        else:
            # Weighted like the fidelity constraint, so that one stiffness suits both objectives.
            loss = 0.2 * jax.nn.logsumexp(log_infidelities)
        if excess is not None:
            loss += _penalty(excess, penalties.limits, penalties.limit_stiffness)
        return loss, measures

    def _measure(self, point: Point) -> Measures:
        duration = (
            jnp.exp(point.log_duration) if self.fixed_duration is None else self.fixed_duration
        )

        def reached(target: Array) -> Array:
            if self.ensemble is None:
                return self.ansatz.fidelity(point.shape, duration, target, self.network)
            pulses = self.ansatz.pulses(point.shape, duration, target)
            return self.ensemble.mean_fidelity(pulses, target, self.network)

        if len(self.targets) == 1:
            fidelities = reached(self.targets[0])[None]
        else:
            fidelities = jax.vmap(reached)(self.targets)
        tiny = 10 * jnp.finfo(fidelities.dtype).eps
        log_infidelities = jnp.log(jnp.maximum(1 - fidelities, 0) + tiny)
        return Measures(log_infidelities, self.ansatz.excess(point.shape, duration))


def _penalty(excess: Array, multipliers: Any, stiffness: Array) -> Float[Array, ""]:
    return jnp.sum(jax.nn.relu(multipliers + stiffness * excess) ** 2) / (2 * stiffness)


class Lowest(NamedTuple):
    """The point with the lowest loss so far."""

    loss: Float[Array, ""]
    point: Point
    measures: Measures


@eqx.filter_jit
def begin(
    optimizer: optax.GradientTransformation, point: Point, penalties: Penalties
) -> tuple[Point, optax.OptState, Lowest]:
    measures = Measures(penalties.goals, penalties.limits)  # of the right shape, and soon replaced
    descent = point, optimizer.init(point), Lowest(jnp.asarray(jnp.inf), point, measures)
    # Strong types from the outset, or the second call of `descend` would compile again.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), descent)


@eqx.filter_jit
def descend(
    lagrangian: Lagrangian,
    optimizer: optax.GradientTransformationExtraArgs,
    descent: tuple[Point, optax.OptState, Lowest],
    penalties: Penalties,
    steps: ArrayLike,
) -> tuple[Point, optax.OptState, Lowest]:
    """Take some steps. One that leads to NaN is not taken."""

    def step(_: Array, descent: Any) -> Any:
        point, state, lowest = descent
        (loss, measures), gradient = jax.value_and_grad(lagrangian, has_aux=True)(point, penalties)
        gradient = optax.tree.conj(gradient)
        updates, after = optimizer.update(
            gradient,
            state,
            point,
            value=loss,
            grad=gradient,
            value_fn=lambda point: lagrangian(point, penalties)[0],
        )
        moved = optax.apply_updates(point, updates)
        sound = jnp.isfinite(optax.tree.norm(moved))
        lowest = optax.tree.where(loss < lowest.loss, Lowest(loss, point, measures), lowest)
        return *optax.tree.where(sound, (moved, after), (point, state)), lowest

    return jax.lax.fori_loop(0, steps, step, descent)


def require_drivable(optimizer: optax.GradientTransformationExtraArgs, point: Point) -> None:
    """Trace a descent on a trivial loss, where any failure can only be the optimiser's."""

    def bowl(point: Point, penalties: Penalties) -> tuple[Array, Measures]:
        return point.log_duration**2, Measures(penalties.goals, None)

    def trial(point: Point) -> Any:
        penalties = Penalties(None, 1.0, jnp.zeros(1), 1.0, jnp.zeros(1))
        return descend(bowl, optimizer, begin(optimizer, point, penalties), penalties, 1)  # type: ignore[arg-type]

    try:
        jax.eval_shape(trial, point)
    except Exception as error:  # optax raises whatever its code happens to run into
        cause = str(error).partition("\n")[0][:200]
        raise InputError(
            "optimize cannot drive this optimizer: it must take plain parameters, scalars among "
            "them, and need no more than their gradient, `value`, `grad` and `value_fn`, as "
            f"optax.adam and optax.lbfgs do. It raised {type(error).__name__}: {cause}"
        ) from error
