"""Reading and writing files safely, and the versions of stored formats."""
