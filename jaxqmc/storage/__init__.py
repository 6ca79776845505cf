"""Result files: the HDF5 format, its names, and the migration of earlier versions."""
