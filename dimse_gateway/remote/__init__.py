"""Searching other archives, and retrieving from them."""
