"""The values that the user leaves out: first guesses, and the marginal likelihood."""
