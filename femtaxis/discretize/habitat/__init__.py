"""The schemes for coefficients that jump, or vary within a cell."""
