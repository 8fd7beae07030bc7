"""One module for each package. Each has ``solve(problem, setting) -> Solution``."""
