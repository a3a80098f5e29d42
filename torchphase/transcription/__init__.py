"""From audio to notes: multi-pitch estimation, note tracking and voices."""
