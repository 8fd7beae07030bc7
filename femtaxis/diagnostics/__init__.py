"""Whether a result can be trusted: the resolution of a pattern, kinks, strong currents, round-off."""
