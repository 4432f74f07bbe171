"""The processor loop, windows, checkpoints and the connector protocol."""
