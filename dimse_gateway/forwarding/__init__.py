"""Sending instances to other nodes, by hand or by rule."""
