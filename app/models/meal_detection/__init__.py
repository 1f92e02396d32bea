"""When a person seems to have eaten, from glucose alone."""
