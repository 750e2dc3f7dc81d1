"""What turns new data into rows of a model's design; how that is fitted and saved."""
