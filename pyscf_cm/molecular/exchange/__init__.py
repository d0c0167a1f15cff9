"""Long-range exchange of a large molecule, by quadrature over the pairs of local orbitals that overlap."""
