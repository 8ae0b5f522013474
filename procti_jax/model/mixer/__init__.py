"""The network that weighs whole-table guesses."""
