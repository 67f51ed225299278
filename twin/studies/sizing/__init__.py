"""Diameters from wanted heads, after Morita (1966)."""
