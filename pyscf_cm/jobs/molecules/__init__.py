"""A chemist's jobs: geometries, vibrations, association, and many structures."""
