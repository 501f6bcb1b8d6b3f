"""The Hamiltonian chains that correct a guide: coordinates, one integrator, one adaptation, and the run."""
