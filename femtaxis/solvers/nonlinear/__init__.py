"""Newton's method for F(y) = 0, and curves of its solutions."""
