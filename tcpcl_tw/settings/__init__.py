"""The table of settings, the forms of their values, and the flags and files that give them."""
