"""Time stepping, Newton, Krylov and preconditioners. Nothing here knows a PDE."""
