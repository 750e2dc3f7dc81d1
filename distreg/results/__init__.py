"""What a fit gives back: Results, summaries, paths and plots."""
