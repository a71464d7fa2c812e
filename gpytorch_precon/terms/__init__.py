"""What a fit may add to the plain model. Each term owns its parameters, guesses and rule."""
