"""Simulation studies: power, sweeps, checkpoints and the device's random generator."""
