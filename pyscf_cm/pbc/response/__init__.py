"""The response of a crystal: its spectra, and the attraction of layers that are far apart."""
