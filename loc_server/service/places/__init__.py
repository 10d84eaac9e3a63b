"""A folder of places: serving its maps, taking scans from phones, and building them in other processes."""
