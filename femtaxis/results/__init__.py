"""States, runs, their files and their pictures."""
