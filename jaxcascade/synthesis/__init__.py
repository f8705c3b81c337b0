"""From a unitary to pulses."""
