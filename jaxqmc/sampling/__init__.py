"""What the samplers share: their contract with the driver, and how they are compiled."""
