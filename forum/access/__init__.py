"""Who may use the archive: people, tokens and the first administrator."""
