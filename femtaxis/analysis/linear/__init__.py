"""Linear stability: mode by mode where the modes decouple, and of the whole operator elsewhere."""
