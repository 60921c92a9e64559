"""Exports with a DICOMDIR: folders, ZIPs and disc images."""
