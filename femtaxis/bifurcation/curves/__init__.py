"""Folds, Hopf points and branch points, followed in two parameters."""
