"""The compiled recursions. They see log densities, and know nothing of the emission family."""
