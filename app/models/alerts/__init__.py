"""Alerts: what a reading shows (`observations`), and whether a patient's `rules` make an event of it (`episodes`)."""
