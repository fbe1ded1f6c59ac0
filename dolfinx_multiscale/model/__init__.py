"""What a user states: fields, media, boundaries and sources."""
