"""What things are: network, pulses, emitter shapes, named unitaries, fidelity."""

from . import unitaries as unitaries
