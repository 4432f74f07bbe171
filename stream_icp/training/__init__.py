"""The split, cross-validation and selection; fit, refit and recalibrate."""
