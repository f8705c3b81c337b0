"""Noise processes, Monte Carlo studies and their spread over devices."""
