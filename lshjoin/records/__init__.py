"""From files and in-memory data to one `Records` value."""
