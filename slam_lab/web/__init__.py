"""Running the page on recorded video: its tracker under Node, and the whole of it in Chromium and Firefox."""
