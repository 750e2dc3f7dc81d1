"""The statistics of a monotone trend: its steps, its noise, its band and its test."""
