"""Case files and commands. No numerics."""
