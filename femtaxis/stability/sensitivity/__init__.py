"""How a threshold or a bifurcation moves with parameters, with the habitat and with the shore."""
