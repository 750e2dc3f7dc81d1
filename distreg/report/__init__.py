"""Words and pictures: summaries, notes, tables, plots and pages."""
