"""What the modes give beside the energy: spectra, and layers far apart."""
