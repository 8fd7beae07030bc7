"""What a function of position does inside the cells: where it is rough, and what its means are there."""
