"""Results for people and other programs: HTML pages, plots and WGS-84 files."""
