"""Particle-level predictions beside the result: their spectra, and their χ²."""
