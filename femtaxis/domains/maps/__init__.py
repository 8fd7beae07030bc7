"""Maps: rasters and point samples, as parameters or initial values."""

from .map import Map

__all__ = ["Map"]
