"""One module for each service. Each only translates between DIMSE and the archive."""
