"""Finite elements on a domain: their nodes, numbering and walls, and values sampled on them."""
