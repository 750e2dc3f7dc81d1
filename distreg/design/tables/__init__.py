"""The user's table and its columns: numbers, times, levels, the response and weights."""
