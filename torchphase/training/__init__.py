"""The Lightning modules that learn dictionaries and weights."""
