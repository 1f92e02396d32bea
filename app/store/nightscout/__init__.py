"""What Nightscout's clients sent, beyond the readings, meals and doses that were derived from it."""
