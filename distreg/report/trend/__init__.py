"""The summary, the figures and the pages of a trend."""
