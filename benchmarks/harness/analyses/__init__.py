"""Scripts that each time one threshold or branch in a process of their own, and print JSON."""
