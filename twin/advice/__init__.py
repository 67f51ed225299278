"""Valve settings that lower the mean pressure and keep every customer above the floor."""
