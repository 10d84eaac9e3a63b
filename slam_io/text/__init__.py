"""Tables, documents and file names as people and their tools write them."""
