"""Answer each event at once over HTTP: alone, or as a replica of a group."""
