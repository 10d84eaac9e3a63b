"""What a map holds besides its reconstruction, each with its writer and its reader."""
