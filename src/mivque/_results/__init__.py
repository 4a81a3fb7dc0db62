"""What the user gets back: estimates, evaluations, summaries, plots and files."""
