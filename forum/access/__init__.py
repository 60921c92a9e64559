"""Who may use the archive: people, roles, tokens, and the trail of what they did."""
