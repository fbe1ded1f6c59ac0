"""Methods for media with scale separation."""
