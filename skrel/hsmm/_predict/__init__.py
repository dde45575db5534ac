"""What a fitted model says of states, readings and remaining life."""
