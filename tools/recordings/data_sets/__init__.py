"""Public driving data sets, each read as its publisher lays it out."""
