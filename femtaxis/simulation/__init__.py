"""Runs in time, and their Lyapunov exponent."""
