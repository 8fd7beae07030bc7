"""From a model and a domain to a system M y' = F(t, y): spaces, the two schemes and their kernels."""
