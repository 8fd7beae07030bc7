"""Stability and thresholds where the coefficients are periodic in time, by Floquet theory."""
