"""Where the infidelity comes from."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.fidelity import abs2, fidelity
from ..model.network import Network, transmission


class ErrorBudget(eqx.Module):
    """The parts of 1 − F, which add up to it.

    The first five are the fates of a photon that misses register B, averaged over input modes.
    `wrong_mixing` is the rest: the photon arrives, but in the wrong state.
    """

    left_in_a: Float[Array, ""]
    passed_beyond_b: Float[Array, ""]
    decay: Float[Array, ""]
    channel: Float[Array, ""]
    circulators: Float[Array, ""]
    wrong_mixing: Float[Array, ""]

    def as_dict(self) -> dict[str, float]:
        return {name: float(getattr(self, name)) for name in self.__dataclass_fields__}

    def labels(self) -> list[str]:
        """The names of the parts, in words."""
        words = (name.replace("_", " ") for name in self.__dataclass_fields__)
        return [re.sub(r"\b[ab]$", lambda register: register[0].upper(), name) for name in words]

    def __repr__(self) -> str:
        parts = ", ".join(f"{name}={part:.3g}" for name, part in self.as_dict().items())
        return f"ErrorBudget({parts})"


def error_budget(
    green: Complex[Array, "nodes modes"],
    exposure: Float[Array, "nodes modes"],
    network: Network,
    target: Complex[Array, "modes modes"],
) -> ErrorBudget:
    """The budget, from G and ∫|G|² dt without channel and circulator loss."""
    nodes, modes = green.shape
    amplitude = transmission(network, modes)[:, :modes]
    survival = amplitude**2
    held, decayed = abs2(green), network.decay[:, None] * exposure
    # What leaves a node is what came in, less what it holds and what decayed in it.
    sent = survival * _not_negative(jnp.cumsum(jnp.eye(nodes, modes) - held - decayed, axis=0))

    def per_photon(shares: Array) -> Array:
        return shares.sum() / modes

    one_pass = 1 - network.circulator_loss
    # After a node comes its circulator, after AN the channel too, then the next circulator.
    onward = jnp.where(np.arange(nodes - 1) == modes - 1, 1 - network.channel_loss, 1)[:, None]
    at_circulators = per_photon(sent) + per_photon(sent[:-1] * one_pass * onward)
    arrived = per_photon((survival * held)[modes:])
    return ErrorBudget(
        left_in_a=per_photon((survival * held)[:modes]),
        passed_beyond_b=one_pass * per_photon(sent[-1]),
        decay=per_photon(survival * decayed),
        channel=network.channel_loss * one_pass * per_photon(sent[modes - 1]),
        circulators=network.circulator_loss * at_circulators,
        wrong_mixing=_not_negative(arrived - fidelity((amplitude * green)[modes:], target)),
    )


def _not_negative(share: Array) -> Array:
    """Clip what only rounding can make negative. The derivatives stay whole, also at zero."""
    return share - jax.lax.stop_gradient(jnp.minimum(share, 0))
