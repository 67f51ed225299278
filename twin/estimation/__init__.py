"""The most probable state of the network, given its model and its readings."""
