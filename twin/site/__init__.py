"""A validated site: settings, sensors and valves, bound to a network."""
