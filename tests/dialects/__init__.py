"""Each dialect against its specification, against itself, and against other people's software."""
