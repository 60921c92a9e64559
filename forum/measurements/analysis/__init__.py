"""Calculations on stored measurements."""
