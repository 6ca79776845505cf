"""Result files: the HDF5 format, and the migration of its earlier versions."""
