"""Figures and movies, drawn by matplotlib alone so that they need neither a display nor OpenGL."""
