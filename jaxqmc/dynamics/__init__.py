"""What follows from correlations in imaginary time, whichever method measured them."""
