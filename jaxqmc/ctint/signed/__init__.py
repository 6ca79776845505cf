"""CT-INT for models without the symmetry between particles and holes, whose weights can be negative."""
