"""`twin demo`: a broker, the simulated town, the twin and its page, on one fast clock."""
