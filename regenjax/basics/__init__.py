"""What every folder uses: pytrees, checks of arguments, caches, display, and JAX's internals."""
