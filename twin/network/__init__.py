"""The frozen network model, its units, and the `.inp` format."""
