"""The folder layouts and containers of data sets and capture apps."""
