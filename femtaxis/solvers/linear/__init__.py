"""Solve with J − shift·M: exactly, or approximately as a preconditioner."""
