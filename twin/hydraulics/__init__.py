"""The steady state of a network, its sensitivities, and its course through time."""
