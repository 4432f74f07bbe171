"""Raw transactions through the commands, beside a hand-built LightGBM pipeline."""
