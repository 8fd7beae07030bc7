"""Figures and movies, which need neither a display nor OpenGL, and the interactive view, which does."""
