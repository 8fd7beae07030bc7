"""Steady states, their linear stability, and the thresholds at which it changes."""
