"""The bounded and the Galerkin scheme for smooth coefficients, as compiled terms."""
