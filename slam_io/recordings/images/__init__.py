"""Still images: finding them, and decoding them."""
