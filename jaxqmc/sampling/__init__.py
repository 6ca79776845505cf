"""What the samplers share: their samples, settings and readout, and their contract with the driver."""
