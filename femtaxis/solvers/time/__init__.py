"""Integrate M y' = F(t, y) in time."""
