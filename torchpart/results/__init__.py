"""Results: point estimates, summaries and storage."""
