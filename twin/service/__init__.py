"""The long-running service: it ingests, runs cycles on the clock, and publishes."""
