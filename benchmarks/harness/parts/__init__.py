"""One module for each measurement. Each has ``measure(options) -> Table``."""
