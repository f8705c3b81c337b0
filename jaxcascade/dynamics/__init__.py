"""From pulses to the Green's function."""
