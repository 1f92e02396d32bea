"""Alerts: what a reading shows (`sights`), and whether a patient's rules make an event of it (`episodes`)."""
