"""The formats of stored files. Each class declares what is stored of it, so nothing here knows any of them."""
