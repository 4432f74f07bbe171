"""The queue of cases: its level, its budget and the money that it finds."""
