"""Compiled loops for the CPU, and the choice between them and plain JAX."""
