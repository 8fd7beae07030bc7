"""From text to a Model: the parser, fluxes and sources, boundary conditions and equilibria."""
