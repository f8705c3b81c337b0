"""L-BFGS that evaluates the loss once a step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree


class _State(NamedTuple):
    memory: optax.OptState
    anchor: PyTree  # the last accepted point
    level: Float[Array, ""]  # the loss there
    direction: PyTree
    slope: Float[Array, ""]
    length: Float[Array, ""]


def backtracking_lbfgs(memory_size: int = 20) -> optax.GradientTransformationExtraArgs:
    """Each step either accepts the point just tried and aims anew, or retreats towards the last.

    `optax.lbfgs` searches its line in loops of its own, so the gradient is compiled three times
    over. For small N that takes longer than the whole optimisation.
    """
    scale = optax.scale_by_lbfgs(memory_size)

    def init(params: PyTree) -> _State:
        zero = jnp.zeros((), float)
        return _State(
            scale.init(params), params, zero + jnp.inf, optax.tree.zeros_like(params), zero, zero
        )

    def update(
        gradient: PyTree, state: _State, params: PyTree, *, value: Array, **_: Any
    ) -> tuple[PyTree, _State]:
        rise = value - state.level - state.length * state.slope  # above the tangent
        # A pair with negative curvature would spoil the memory, so it starts afresh.
        convex = optax.tree.vdot(gradient, state.direction) > state.slope
        memory = optax.tree.where(convex, state.memory, scale.init(params))
        uphill, memory = scale.update(gradient, memory, params)
        direction = optax.tree.scale(-1, uphill)
        slope = optax.tree.vdot(gradient, direction)
        accepted = _State(memory, params, value, direction, slope, jnp.ones_like(value))

        parabola = jnp.nan_to_num(-state.slope * state.length / (2 * rise))
        retreated = state._replace(length=state.length * jnp.clip(parabola, 0.1, 0.5))
        decreased = value <= state.level + 1e-4 * state.length * state.slope
        state = optax.tree.where(decreased & jnp.isfinite(slope), accepted, retreated)
        trial = optax.tree.add_scale(state.anchor, state.length, state.direction)
        return optax.tree.sub(trial, params), state

    return optax.GradientTransformationExtraArgs(init, update)
