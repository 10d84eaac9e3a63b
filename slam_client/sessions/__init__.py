"""The client's API: one session class for each way of tracking."""
