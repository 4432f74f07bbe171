"""Remove events or entities from every part of a store."""
