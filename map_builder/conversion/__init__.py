"""Maps from and to other programs' formats."""
