"""Measurements as pages show them: text, tables, plots and trends."""
