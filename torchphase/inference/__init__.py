"""Files in, results out: chunks, batches and ranks."""
