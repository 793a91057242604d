"""PSFs, the blur, differences, potentials and the problem that the methods solve."""
