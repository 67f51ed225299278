"""The stand-in for a real town, computed by EPANET."""
