"""Tables and event files as people save them."""
