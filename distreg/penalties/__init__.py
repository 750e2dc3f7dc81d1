"""What is added to the loss, one kind a file."""
