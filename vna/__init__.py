"""Offloading files to a vendor-neutral archive, and fetching them back."""
