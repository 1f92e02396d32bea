"""The three-hour glucose curve of a meal."""
