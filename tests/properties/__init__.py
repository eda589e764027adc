"""Seeded Hypothesis tests, each run over every dialect and framing."""
