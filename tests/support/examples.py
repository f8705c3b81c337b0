"""Protocols, chips and files that tests of several folders use."""

from pathlib import Path

import numpy as np
import reference

import jaxcascade as jc

FIXTURES = Path(__file__).parents[1] / "fixtures"


BLOCK_KINDS = ["buffers", "mirror", "both"]


def on_blocks(kind, seed=0):
    """Random pulses for N = 2, with every imperfection. All seeds share compiled programs."""
    random = np.random.default_rng(seed)
    phases = np.cumsum(random.normal(0, 0.5, (9, 4)), axis=0)
    couplings = random.uniform(0.4, 1, (9, 4)) * np.exp(1j * phases)
    network = jc.Network(
        detunings=random.uniform(-0.5, 0.5, 4),
        decay=random.uniform(0.01, 0.1, 4),
        channel_loss=random.uniform(0.05, 0.3),
        circulator_loss=random.uniform(0.02, 0.1),
    )
    buffers = {
        "buffer": random.uniform(0.5, 6, 4),
        "buffer_detunings": random.uniform(-1, 1, 4),
        "buffer_decay": random.uniform(0, 0.1, 4),
    }
    mirror = {"mirror": random.uniform(-np.pi, np.pi, 2)}
    fields = {"buffers": buffers, "mirror": mirror, "both": buffers | mirror}[kind]
    pulses = jc.Pulses(np.cumsum(random.uniform(0.2, 0.8, 9)), couplings)
    return jc.Protocol(pulses, jc.unitaries.haar(2, seed), network.replace(**fields))


def parts(protocol):
    return protocol.pulses.times, protocol.pulses.couplings, reference.fields(protocol.network)


BUFFERED_CHIP = {
    "buffer_mhz": [20, 20, 10, 10],
    "swap_mhz": 5,
    "buffer_detuning_mhz": 1,
    "buffer_t1_us": 2,
    "mirror_rad": [0.1, 0.4],
    "sample_rate_gsps": 0.25,
}
LINK_TIMES = np.linspace(-5, 5, 21)


def logistic_link(**network):
    pulses = jc.Pulses(LINK_TIMES, (1 + np.exp(np.outer(LINK_TIMES, [-1, 1]))) ** -0.5)
    return jc.Protocol(pulses, [[-1]], jc.Network(**network))


FAR = 7e4  # where neighbouring times in float32 are 0.008 apart


def random_protocol(seed, modes=2, samples=9):
    random = np.random.default_rng(seed)
    shape = samples, 2 * modes
    couplings = random.uniform(0.2, 1, shape) * np.exp(
        1j * np.cumsum(random.normal(size=shape), axis=0)
    )
    network = jc.Network(
        detunings=random.uniform(-1, 1, 2 * modes),
        decay=random.uniform(0.01, 0.1, 2 * modes),
        channel_loss=random.uniform(0.05, 0.3),
        circulator_loss=random.uniform(0.02, 0.1),
    )
    pulses = jc.Pulses(np.cumsum(random.uniform(0.2, 0.8, samples)), couplings)
    return jc.Protocol(pulses, jc.unitaries.haar(modes, seed), network)
