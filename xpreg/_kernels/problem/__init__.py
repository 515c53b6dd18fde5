"""What every search shares: its inputs, its outcome, and the rule."""
