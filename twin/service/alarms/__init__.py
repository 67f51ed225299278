"""Alarms after ISA-18.2: what is abnormal, and what operators have done about it."""
