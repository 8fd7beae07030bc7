"""What every folder may use: errors, limits, format versions, atomic files, text and tables."""
