"""The last stage: settle what only the whole file can tell, such as its unit, date order and clock changes."""
