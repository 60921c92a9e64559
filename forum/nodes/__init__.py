"""The registered instruments and archives, and how we meet them on the network."""
