"""Measurements beside EPANET. Run each as `python -m benchmarks.NAME`, on an idle machine."""
