"""Small tools that every other package may use: text, time, logs and waiting."""
