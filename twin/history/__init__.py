"""What the twin keeps: the SQLite journal, and InfluxDB fed from it."""
