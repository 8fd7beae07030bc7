"""Compile pointwise functions, and sum them over vertices, edges, facets or cells."""
