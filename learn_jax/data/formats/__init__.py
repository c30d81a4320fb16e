"""One module for each kind of file. Each has `read(file, request)`, which gives a frame."""
