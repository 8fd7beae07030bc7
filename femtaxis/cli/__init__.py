"""CaseFile files and commands. No numerics."""
