"""Runs on disk: an index for ParaView, beside a folder with the frames and all that is needed to resume."""
