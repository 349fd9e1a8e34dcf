"""The families of input distributions."""
