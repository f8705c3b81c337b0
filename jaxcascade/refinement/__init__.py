"""Shorter and sturdier pulses, by gradient."""
