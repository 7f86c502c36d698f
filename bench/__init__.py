"""Measurements of speed, memory and statistical behaviour. Run ``python -m bench --help``."""
