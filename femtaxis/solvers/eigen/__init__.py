"""Eigenvalues of J v = λ M v, and Floquet multipliers."""
