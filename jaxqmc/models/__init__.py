"""Lattices and the Hamiltonian. Input is checked here."""
