"""A label's way into the pool, and how it finds its event."""
