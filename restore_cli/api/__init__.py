"""Arrays to arrays: planes, their units, and the workers that solve them."""
