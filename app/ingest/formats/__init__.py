"""One module for each format, on top of the shared layer that decodes and splits files."""
