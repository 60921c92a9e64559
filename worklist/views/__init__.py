"""The scheduler's and reception's pages."""
