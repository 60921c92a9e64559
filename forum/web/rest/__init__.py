"""What every REST endpoint shares: access, JSON and XML, lists and errors."""
