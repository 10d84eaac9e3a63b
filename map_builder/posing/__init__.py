"""Finding the views' poses. This is the only stage that differs between video, photos and given poses."""
