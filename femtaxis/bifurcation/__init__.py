"""Branches of steady states and of periodic orbits, and the bifurcations on them."""
