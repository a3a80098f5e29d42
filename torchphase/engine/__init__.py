"""Running models over files: chunks, batches, training and evaluation."""
