"""Where results go: the terminal, and a run's folder."""
