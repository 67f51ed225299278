"""EPANET's `.inp` format."""
