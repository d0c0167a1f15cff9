"""Reading and analysing structures: their bonds, molecules, layers, vacuum and symmetry. No quantum mechanics."""
