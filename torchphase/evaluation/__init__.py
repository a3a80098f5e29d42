"""Scores of stems and notes."""
