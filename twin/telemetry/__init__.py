"""Readings on their way in: MQTT, its payloads, and files."""
