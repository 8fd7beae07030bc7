"""Drift that is too strong for the cells: upwinding, stabilisation and a change of variables."""
