"""`optimize` and its stages: explore, refine or anneal, race, and score afresh."""
