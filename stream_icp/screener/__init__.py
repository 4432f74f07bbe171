"""`Screener`: the screening core for notebooks, and for programs that embed it."""
