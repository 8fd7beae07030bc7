"""What the frames of a run say: where it ended up, and its values through time."""
