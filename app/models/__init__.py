"""The models. Pure: arrays in, arrays out."""
