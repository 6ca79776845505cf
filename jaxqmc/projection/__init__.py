"""The bias that a finite projection leaves in a ground state."""
