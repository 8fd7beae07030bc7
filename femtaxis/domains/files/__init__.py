"""Mesh files.

A file becomes a ``source.Source`` (unzipped, decoded), ``formats`` picks its reader, the reader returns a
``raw.RawMesh`` with the cells and names as the file has them, and ``assemble`` makes that a Domain.
"""
