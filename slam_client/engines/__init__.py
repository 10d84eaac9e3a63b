"""One folder for each way of tracking, and the interface that they share."""
