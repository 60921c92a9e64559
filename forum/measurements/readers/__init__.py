"""Readers that take the numbers out of an instance, one for each kind of source."""
