"""The least Potts energy of a labelling, with a bound."""
