"""Branches of steady states and periodic orbits, and the points where they meet."""
