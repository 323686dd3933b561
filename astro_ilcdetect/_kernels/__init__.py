"""Every compiled kernel. Arrays go in and arrays come out; nothing here knows of finders. Private."""
