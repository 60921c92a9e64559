"""The files: where they are kept, how they are written and read back, and which index owns them."""
