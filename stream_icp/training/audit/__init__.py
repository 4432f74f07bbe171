"""Signs that history does not mean what it seems to, which `fit` and `evaluate` say before anything else."""
