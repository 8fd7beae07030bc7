"""Parameter sweeps, in parallel and resumable."""
